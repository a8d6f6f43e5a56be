"""Refine candidates by multiple shooting, and repeat until verification agrees."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import by_precision, largest, select
from ..controls._classes import Control, Segments
from ..dynamics._flow import Flow
from ..methods._hybrid import best_of, blank_like
from ..methods.gradient._interior_point import InteriorPoint
from ..transcription._design import Design
from ..transcription._goal import Goal
from ..transcription._lifting import intervals_of, lift, point_of, sizes_along
from ..transcription._links import MOST_STEPS, Resolution
from ..transcription._multiple_shooting import Interval, MultipleShooting
from ..transcription._scales import Scales
from ._backoff import Margins, backed_off
from ._grid import switch_reach
from ._newton import Effort, Optimum, descend, on_all_cores, repeat
from ._verify import Report, confirmed, overruled, verify

Scalar = Float[Array, ""]

_MOST_PASSES = 12


class Setup(eqx.Module):
    """What stays fixed while one grid is polished. With no `accuracy`, the step count is fixed."""

    flow: Flow
    control: Control
    typical: Scales
    method: InteriorPoint
    accuracy: Scalar | None
    typical_steps: Int[Array, ""]
    parts: int = eqx.field(static=True)
    kept_parts: int = eqx.field(static=True)
    goal: Goal | None = None

    @property
    def finds_switches(self) -> bool:
        return isinstance(self.control, Segments)

    def program(
        self, sizes: Scales, intervals: Interval, resolution: Resolution | None
    ) -> MultipleShooting:
        moves_knots = self.finds_switches or self.control.free_knots
        used = None if self.accuracy is None else resolution
        return lift(self.flow, self.control, sizes, intervals, used, moves_knots, self.goal)


class Pass(NamedTuple):
    effort: Effort
    resolution: Resolution
    margins: Margins
    screening: Bool[Array, ""]
    switching: Bool[Array, ""]
    restart: Bool[Array, ""]


class Outcome(NamedTuple):
    """An optimum, with all that is needed to rebuild the Program that it solves."""

    design: Design
    optimum: Optimum
    sizes: Scales
    intervals: Interval
    knot_at_limit: Bool[Array, ""]

    def rank(self) -> tuple[Scalar, Scalar, Int[Array, ""]]:
        return self.optimum.rank()


class Polished(NamedTuple):
    outcome: Outcome
    report: Report
    restarted: Bool[Array, ""]
    evaluations: Int[Array, ""]


def polish(setup: Setup, starts: Design, count: int, warm: bool, traced: bool) -> Polished:
    """The best of the first `count` starts, refined and verified.

    Each pass repairs what the last one's check found: integration error, a path constraint that
    peaks between its samples, scales that no longer fit, or a switch that has further to go.
    """
    first = _first_pass(setup, np.asarray(count > 1), np.asarray(warm))

    def refine_and_check(starts: Design, current: Pass) -> tuple[Polished, Design, Pass, Any]:
        if traced or count == 1 or not current.screening:
            end = jnp.where(current.screening, count, 1) if traced else np.asarray(1)
            outcome, spent = _best_in(setup, current, starts, np.asarray(0), end)
        else:
            outcome, spent = on_all_cores(
                lambda *span: _best_in(setup, current, starts, *span), _rank, count
            )
        report = check(setup, outcome.design, current.restart)
        report, starts, following, done = _review(setup, current, outcome, report, starts)
        return Polished(outcome, report, current.restart, spent), starts, following, done

    def advance(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        earlier, starts, current, _, passes = loop
        result, *rest = refine_and_check(starts, current)
        if earlier is not None:
            # A pass that loses a confirmed answer is undone.
            lost = (passes > 0) & _is_lost(earlier.report.status.code, result.report.status.code)
            spent = earlier.evaluations + result.evaluations
            result = select(lost, earlier, result) if traced else earlier if lost else result
            result = result._replace(evaluations=spent)
        return result, *rest, passes + 1

    if traced:
        refine_and_check = jax.jit(refine_and_check)
    nothing = blank_like(refine_and_check, starts, first)[0] if traced else None
    loop = (nothing, starts, first, np.asarray(False), 0)
    return repeat(lambda loop: ~loop[3] & (loop[4] < _MOST_PASSES), advance, loop, traced)[0]


def _is_lost(before: Array, after: Array) -> Array:
    return (before == 0) & (after != 0)


def _rank(outcome: Outcome) -> tuple[Any, Any]:
    optimum = outcome.optimum
    violation = np.asarray(optimum.violation)
    return np.where(violation <= by_precision(1e-5, 1e-3), 0.0, violation), optimum.cost


@eqx.filter_jit
def check(setup: Setup, design: Design, restart: Bool[Array, ""]) -> Report:
    model, control = setup.flow.model, setup.control
    sizes = sizes_along(model, control, design, setup.typical, by_precision(1e-6, 1e-3))
    pieces = design.pieces(model, control)
    return verify(
        setup.flow,
        pieces,
        design.free,
        design.states,
        sizes,
        restart,
        setup.parts,
        setup.kept_parts,
    )


@eqx.filter_jit
def _first_pass(setup: Setup, screening: Any, warm: Any) -> Pass:
    accuracy = jnp.zeros(()) if setup.accuracy is None else setup.accuracy
    # A candidate that needs far more steps than the survey did has strayed; stop it there.
    rough = Resolution(
        jnp.maximum(accuracy, by_precision(1e-4, 1e-3)), jnp.maximum(8 * setup.typical_steps, 256)
    )
    return Pass(
        Effort.of(setup.method, screening, warm),
        select(screening, rough, Resolution(accuracy, jnp.asarray(MOST_STEPS))),
        jnp.zeros((setup.control.intervals, setup.flow.samples + 1, setup.typical.path.size)),
        screening,
        warm & jnp.logical_not(screening),
        jnp.zeros((), bool),
    )


@eqx.filter_jit
def _best_in(
    setup: Setup, current: Pass, starts: Design, begin: Any, end: Any
) -> tuple[Outcome, Array]:
    return best_of(lambda design: _refine(setup, current, design), Outcome.rank, starts, begin, end)


def _refine(setup: Setup, current: Pass, design: Design) -> Outcome:
    flow, control = setup.flow, setup.control
    sizes = sizes_along(flow.model, control, design, setup.typical, current.effort.floor)
    reach = jnp.pad(jnp.full(control.intervals - 1, float(control.free_knots)), 1)
    if setup.finds_switches:
        reach = jnp.where(current.switching, switch_reach(design, sizes.control), 0.0)
    intervals = intervals_of(flow, design, reach, current.margins)
    program = setup.program(sizes, intervals, current.resolution)
    optimum = descend(setup.method, current.effort, program, point_of(program, design))
    found = program.design(optimum.z)
    # Knots that have met may have crossed by a rounding error.
    found = found._replace(grid=jax.lax.cummax(jnp.clip(found.grid, 0.0, 1.0)))
    at_limit = jnp.any(jnp.abs(found.grid - design.grid) > 0.99 * reach) & setup.finds_switches
    return Outcome(found, optimum, sizes, intervals, at_limit)


@eqx.filter_jit
def _review(
    setup: Setup, current: Pass, outcome: Outcome, report: Report, starts: Design
) -> tuple[Report, Design, Pass, Bool[Array, ""]]:
    optimum, feasible = outcome.optimum, outcome.optimum.is_feasible
    cost, scale = report.objectives, report.sizes.finish.objectives
    if setup.goal is not None:
        cost, scale = setup.goal(cost)[0], setup.goal.scale(scale)
    cost_error = jnp.abs(cost[0] - optimum.cost) / scale[0]
    margins, overshoots = backed_off(current.margins, report)
    failed = report.status != "success"
    disagrees = feasible & ((report.drift > by_precision(1e-6, 1e-3)) | (failed & ~overshoots))
    finest = by_precision(1e-12, 1e-5)
    can_tighten = (current.resolution.accuracy > finest) & (setup.accuracy is not None)
    # The dynamics may amplify even rounding errors, and then only each interval can be replayed.
    restart = current.restart | (disagrees & ~can_tighten & ~current.screening)
    ratios = jnp.concatenate(jax.tree.leaves(jax.tree.map(jnp.divide, report.sizes, outcome.sizes)))
    unsettled = largest(jnp.log10(ratios)) > 1.5
    if setup.finds_switches:
        has_switch = jnp.any(switch_reach(outcome.design, report.sizes.control) > 0)
        unsettled |= has_switch & ~current.switching
    unsettled |= outcome.knot_at_limit | (overshoots & ~disagrees)
    again = (disagrees & (can_tighten | ~current.restart)) | (feasible & unsettled)

    final = _first_pass(setup, False, feasible)
    tightened = jnp.where(
        disagrees,
        jnp.maximum(current.resolution.accuracy / 1e3, finest),
        current.resolution.accuracy,
    )
    following = final._replace(
        resolution=select(
            current.screening, final.resolution, final.resolution._replace(accuracy=tightened)
        ),
        margins=jnp.where(current.screening | disagrees, current.margins, margins),
        screening=jnp.zeros((), bool),
        restart=restart,
    )
    starts = jax.tree.map(lambda stack, leaf: stack.at[0].set(leaf), starts, outcome.design)
    # Checked interval by interval, nothing but tiny gaps confirms the search.
    drift = jnp.where(current.restart, report.drift * by_precision(1e5, 1e2), report.drift)
    report = confirmed(report._replace(drift=drift), feasible, cost_error, optimum.diverged)
    # Screening is never the last word, so its verdict must not be kept as a success.
    report = report._replace(status=overruled(report.status, current.screening, "too_coarse"))
    return report, starts, following, ~(again | current.screening)
