"""All that a solve does about a result that falls short: each diagnosis, and its repair, in order.

Each is tried only on a model that allows what it `needs`. docs/troubleshooting.md has the same
list for users.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ...model._feature import Use
from ...model._model import Model
from ...request._request import Request
from ..result._finding import Finding, Polished
from ._adapting import Polisher, error_controlled, finer_grids, has_own_grid, has_too_few_steps
from ._adjusting import (
    amplifies_rounding,
    as_it_stands,
    backed_away,
    checked_by_intervals,
    has_integration_error,
    has_loose_switch,
    has_rough_scales,
    has_round_kinks,
    has_stalled,
    may_be_saddle,
    peaks_between_samples,
    probing,
    restarted,
    with_finer_steps,
    with_narrower_kinks,
)
from ._cycles import may_repeat, shorter_cycles
from ._restarting import may_be_stiff, slips_between_samples, watching_peaks, with_implicit_steps
from ._review import Pass, Review


class Adjustment(NamedTuple):
    """It changes the numbers of the next pass, along with all others that apply. If it `is_last`,
    it waits until no other does.
    """

    name: str
    diagnosis: Callable[[Review], Any]
    repair: Callable[[Review, Pass], Pass]
    needs: Use = Use.NONE
    is_last: bool = False


class Refinement(NamedTuple):
    """It polishes again with other shapes, which only an eager solve can do."""

    name: str
    diagnosis: Callable[[Polished], bool]
    repair: Callable[[Polished, Polisher], Polished]
    needs: Use = Use.CONTROL_GRID


class Restart(NamedTuple):
    """It searches again in another way, which only an eager solve can do."""

    name: str
    diagnosis: Callable[[Request, Finding], bool]
    repair: Callable[[Request, Finding], Request]
    needs: Use = Use.INTEGRATION_REPAIRS


R = TypeVar("R", Adjustment, Refinement, Restart)

_INTEGRATED = Use.INTEGRATION_REPAIRS
REPAIRS = (
    Adjustment("rough scales", has_rough_scales, as_it_stands),
    Adjustment("stalled steps", has_stalled, restarted),
    Adjustment("rounded kinks", has_round_kinks, with_narrower_kinks),
    Adjustment("integration error", has_integration_error, with_finer_steps, _INTEGRATED),
    Adjustment("amplified rounding", amplifies_rounding, checked_by_intervals, _INTEGRATED),
    Adjustment("peaks between samples", peaks_between_samples, backed_away, _INTEGRATED),
    Adjustment("loose switches", has_loose_switch, as_it_stands, Use.CONTROL_GRID),
    Adjustment("possible saddle", may_be_saddle, probing, is_last=True),
    Refinement("too few steps", has_too_few_steps, error_controlled),
    Refinement("repeated cycle", may_repeat, shorter_cycles, Use.CONTROL_GRID | Use.SHORTER_CYCLES),
    Refinement("coarse grid", has_own_grid, finer_grids),
    Restart("thin obstacle", slips_between_samples, watching_peaks),
    Restart("stiffness", may_be_stiff, with_implicit_steps),
)


def repairs_for(model: Model, kind: type[R]) -> list[R]:
    return [each for each in REPAIRS if isinstance(each, kind) and model.allows(each.needs)]
