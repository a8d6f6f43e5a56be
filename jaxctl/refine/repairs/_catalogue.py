"""All that a solve does about a result that falls short: each diagnosis, and its repair, in order.

docs/troubleshooting.md has the same list for users.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...request._request import Request
from .._finding import Finding, Polished
from . import _adapting, _adjusting, _restarting
from ._adapting import Polisher
from ._adjusting import Pass, Review


class Adjustment(NamedTuple):
    """It changes the numbers of the next pass, along with all others that apply. If it `is_last`,
    it waits until no other does.
    """

    name: str
    diagnosis: Callable[[Review], Any]
    repair: Callable[[Review, Pass], Pass]
    is_last: bool = False


class Refinement(NamedTuple):
    """It polishes again with other shapes, which only an eager solve can do."""

    name: str
    diagnosis: Callable[[Polished], bool]
    repair: Callable[[Polished, Polisher], Polished]


class Restart(NamedTuple):
    """It searches again in another way, which only an eager solve can do."""

    name: str
    diagnosis: Callable[[Request, Finding], bool]
    repair: Callable[[Request, Finding], Request]


REPAIRS = (
    Adjustment("rough scales", _adjusting.has_rough_scales, _adjusting.as_it_stands),
    Adjustment("stalled steps", _adjusting.has_stalled, _adjusting.restarted),
    Adjustment("rounded kinks", _adjusting.has_round_kinks, _adjusting.with_narrower_kinks),
    Adjustment("integration error", _adjusting.has_integration_error, _adjusting.with_finer_steps),
    Adjustment(
        "amplified rounding", _adjusting.amplifies_rounding, _adjusting.checked_by_intervals
    ),
    Adjustment("peaks between samples", _adjusting.peaks_between_samples, _adjusting.backed_away),
    Adjustment("loose switches", _adjusting.has_loose_switch, _adjusting.as_it_stands),
    Adjustment("possible saddle", _adjusting.may_be_saddle, _adjusting.probing, is_last=True),
    Refinement("too few steps", _adapting.has_too_few_steps, _adapting.error_controlled),
    Refinement("repeated cycle", _adapting.may_repeat, _adapting.shorter_cycles),
    Refinement("coarse grid", _adapting.has_own_grid, _adapting.finer_grids),
    Restart("thin obstacle", _restarting.slips_between_samples, _restarting.watching_peaks),
    Restart("stiffness", _restarting.may_be_stiff, _restarting.with_implicit_steps),
)
ADJUSTMENTS = [each for each in REPAIRS if isinstance(each, Adjustment)]
REFINEMENTS = [each for each in REPAIRS if isinstance(each, Refinement)]
RESTARTS = [each for each in REPAIRS if isinstance(each, Restart)]
