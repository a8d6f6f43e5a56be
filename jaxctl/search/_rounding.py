"""Integer controls: solve with the modes blended, then search over roundings of that.

The relaxation x' = sum_i a_i f(x, v_i), with a_i >= 0 and sum_i a_i = 1, bounds the cost of any
sequence of modes v_i, and fast switching comes as near to it as one likes. See Sager, Bock and
Diehl, "The integer approximation error in mixed-integer optimal control", 2012.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support._arrays import has_tracer, namespace
from ..compiling._stage import is_precompiling, is_traced
from ..methods.gradient._interior_point import InteriorPoint
from ..model._dynamic import DynamicModel
from ..model.features.limits._modes import Modes
from ..refine import _journal
from ..refine.result._finding import Finding
from ..request._request import Affordable, Request, Stages, stages_of
from ..transcription.single_shooting._mode_search import mode_search
from ..verification._certificate import with_grid_gain
from .scheduling._gap import Bounds, blended_cost, can_reach_blend, with_gap
from .scheduling._grids import pins_of
from .scheduling._linearity import is_linear
from .scheduling._thresholds import THRESHOLDS

# With no limit on switching there is room for so many switches, beyond those of the blend itself.
_SPARE_SWITCHES, _BLOCK = 40, 64


class Route(NamedTuple):
    """How a solve picks its modes. `by_milp` has them if MILPs take part.

    One MILP `is_enough` for a linear model, if its grid is the control's or is fine for the data.
    """

    by_milp: Modes | None = None
    is_linear: bool = False
    is_enough: bool = False


def uses_milps(stages: Stages, guess: Any) -> bool:
    """In an eager solve. A local method that is given a guess keeps to its sequence of modes."""
    return stages.ends_with_newton and (stages.explorer is not None or guess is None)


def route_of(request: Request) -> Route:
    model, stages, modes = request.model, request.stages, request.model.find(Modes)
    if modes is None or is_traced(request) or not uses_milps(stages, request.guess):
        return Route()
    linear = is_linear(model, modes)
    has_grid = request.control is not None or len(pins_of(model)) >= THRESHOLDS.long_data
    is_default = stages.explorer is None or isinstance(stages.explorer.stop, Affordable)
    return Route(modes, linear, linear and has_grid and is_default and request.guess is None)


def relaxation_of(request: Request, find: Callable[[Request], Finding]) -> Finding | None:
    """The optimum of the relaxed problem, if there are integer controls."""
    if (modes := request.model.find(Modes)) is None:
        return None
    model, stages = modes.relaxed, request.stages
    explorer = stages.explorer and stages_of(None, model).explorer
    stages = Stages(explorer, InteriorPoint(), max(stages.candidates, 1), stages.rounds)
    with _journal.aside("blending modes"):
        return find(dataclasses.replace(request, model=model, stages=stages, guess=None))


def over_modes(request: Request, program: Any, relaxed: Finding | None) -> Any:
    """The search's Program, over sequences of modes if there are integer controls."""
    if (modes := request.model.find(Modes)) is None:
        return program
    blend = None
    if relaxed is not None and relaxed.optimum is not None:
        blend = (relaxed.fields["control"], relaxed.optimum.candidate.trajectory.free)
    switches = _switch_room(request.model, modes, blend)
    if request.control is not None:
        switches = min(switches, request.control.intervals - 1)
    return mode_search(program, blend, switches, request.control is not None)


def _switch_room(model: DynamicModel, modes: Modes, blend: Any) -> int:
    room = modes.rules.max_switches
    if room is None:
        room = _SPARE_SWITCHES
        if blend is not None and not (has_tracer(blend) or is_precompiling()):
            middles = (blend[0].knots[:-1] + blend[0].knots[1:]) / 2
            leaders = modes.weights(blend[0]._flat(middles), model.control_count).argmax(axis=1)
            room += _BLOCK * int((np.count_nonzero(np.diff(leaders)) + _BLOCK * 3 // 4) // _BLOCK)
    dwell = modes.rules.min_dwell
    if has_tracer(dwell, model.free_bounds, model.segments) or not dwell > 0:
        return room
    return int(min(room, model.horizon(model.free_bounds[1]) / dwell))


def with_bounds(
    request: Request, finding: Finding, relaxed: Finding | None, bounds: Bounds
) -> Finding:
    """With `relaxed_cost` and `gap`. A result that could reach the blend but does not is coarse."""
    model, modes = request.model, request.model.find(Modes)
    if modes is None:
        return finding
    if relaxed is not None:
        bounds = bounds._replace(relaxed=blended_cost(relaxed))
        finding = finding._replace(evaluations=finding.evaluations + relaxed.evaluations)
    finding = with_gap(bounds, finding)
    if request.control is not None or finding.optimum is None:
        return finding
    fields, xp = finding.fields, namespace(finding.fields, modes.rules)
    gain = (fields["cost"] - fields["relaxed_cost"]) / finding.optimum.cost_size
    gain = xp.where(can_reach_blend(model, modes) & ~xp.isnan(fields["relaxed_cost"]), gain, 0.0)
    return finding._replace(fields=fields | {"status": with_grid_gain(fields["status"], gain)})
