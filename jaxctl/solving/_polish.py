"""Refine candidates by multiple shooting, and repeat until verification agrees."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._arrays import by_precision, largest, select
from .._compile import jit_glue, jit_loop
from ..controls._classes import Control, Segments
from ..dynamics._flow import Flow
from ..methods._hybrid import Ranks, best_of, blank_like
from ..methods.gradient._interior_point import InteriorPoint
from ..transcription._branch import has_strayed
from ..transcription._design import Design
from ..transcription._goal import Goal
from ..transcription._lifting import intervals_of, lift, point_of, sizes_along
from ..transcription._links import MOST_STEPS, Resolution, group_shape
from ..transcription._multiple_shooting import Interval, MultipleShooting
from ..transcription._scales import Scales
from ._backoff import Margins, backed_off, first_margins
from ._grid import CAPACITIES, FIRST_INTERVALS, switch_reach
from ._hopping import Hunt, neighbours
from ._newton import Effort, Optimum, descend, on_all_cores, repeat
from ._verify import Report, confirmed, verify

Scalar = Float[Array, ""]

_MOST_PASSES = 12


class Setup(eqx.Module):
    """What stays fixed while one grid is polished. With no `accuracy`, the step count is fixed."""

    flow: Flow
    control: Control
    typical: Scales
    signs: Float[Array, " states"]
    method: InteriorPoint
    accuracy: Float[Any, ""] | None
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
    suspect: Bool[Array, ""]
    most_steps: Int[Array, ""]

    def rank(self) -> Ranks:
        """A suspect result ranks just behind every other feasible one."""
        rank = self.optimum.rank()
        return rank._replace(violation=jnp.maximum(rank.violation, 1e-30 * self.suspect))


class Polished(NamedTuple):
    outcome: Outcome
    report: Report
    restarted: Bool[Array, ""]
    evaluations: Int[Array, ""]


class _Loop(NamedTuple):
    """`result` has no report until screening is over. `passes` counts from then on."""

    result: Any
    starts: Design
    current: Pass
    hunt: Hunt
    passes: Any
    done: Any


def polish(
    setup: Setup,
    starts: Design,
    count: int,
    warm: bool,
    traced: bool,
    rounds: int = 0,
    key: PRNGKeyArray | None = None,
) -> Polished:
    """The best of the first `count` starts and of up to `rounds` of hops, refined and verified.

    Screening comes first, at a low accuracy. Each later pass repairs what the last one's check
    found: integration error, a path constraint that peaks between its samples, scales that no
    longer fit, or a switch that has further to go. One loop does both, so that a traced solve
    holds one copy of the local method.
    """
    first, pool = _first_pass(setup, np.asarray(count > 1), np.asarray(warm)), starts

    def refine(starts: Design, current: Pass) -> tuple[Outcome, Ranks]:
        if traced:
            end = jnp.where(current.screening, count, 1)
            return _best_in(setup, current, starts, np.asarray(0), end)
        span = count if current.screening else 1
        return on_all_cores(partial(_best_in, setup, current, starts), span)

    def screened(loop: _Loop, outcome: Outcome) -> Polished:
        earlier = Polished(outcome, None, first.restart, np.asarray(0))  # type: ignore[arg-type]
        return earlier if loop.result is None else loop.result

    def after_screening(loop: _Loop, outcome: Outcome, ranks: Ranks) -> _Loop:
        earlier = screened(loop, outcome)
        best, hops, following, hunt = _hop(
            setup, loop.hunt, earlier.outcome, outcome, ranks, pool, key
        )
        result = earlier._replace(outcome=best, evaluations=_spent(earlier.evaluations, ranks))
        return _Loop(result, hops, following, hunt, loop.passes, loop.done)

    def after_pass(loop: _Loop, outcome: Outcome, ranks: Ranks) -> _Loop:
        earlier, current = screened(loop, outcome), loop.current
        report = check(setup, outcome.design, current.restart)
        report, starts, following, done = _review(setup, current, outcome, report, loop.starts)
        result = Polished(outcome, report, current.restart, earlier.evaluations)
        if earlier.report is not None:
            # A pass that loses a confirmed answer is undone.
            codes = (earlier.report.status.code, report.status.code)
            before, after = codes if traced else map(int, codes)
            lost = (loop.passes > 0) & (before == 0) & (after != 0)
            result = select(lost, earlier, result) if traced else earlier if lost else result
        result = result._replace(evaluations=_spent(earlier.evaluations, ranks))
        return _Loop(result, starts, following, loop.hunt, loop.passes + 1, done)

    def advance(loop: _Loop) -> _Loop:
        found = (loop, *refine(loop.starts, loop.current))
        if traced and count > 1:
            return jax.lax.cond(loop.current.screening, after_screening, after_pass, *found)
        return (after_screening if count > 1 and loop.current.screening else after_pass)(*found)

    hunt = Hunt(*jax.device_put([np.asarray(number) for number in (0, rounds, 0.0, 0.0)]))
    loop = _Loop(None, starts, first, hunt, 0, np.asarray(False))
    if traced:
        refine = jax.jit(refine)  # type: ignore[assignment]
        blank = blank_like(lambda: after_pass(loop, *refine(starts, first)).result)
        loop = loop._replace(result=blank)
    return repeat(lambda now: ~now.done & (now.passes < _MOST_PASSES), advance, loop, traced).result


def _spent(earlier: Any, ranks: Ranks) -> Any:
    xp = jnp if isinstance(ranks.evaluations, Tracer) else np
    return xp.asarray(xp.asarray(earlier) + xp.asarray(ranks.evaluations).sum())


@jit_glue
def _hop(
    setup: Setup,
    hunt: Hunt,
    earlier: Outcome,
    outcome: Outcome,
    ranks: Ranks,
    pool: Design,
    key: PRNGKeyArray | None,
) -> tuple[Outcome, Design, Pass, Hunt]:
    """The best so far, and the next round of screening or else the first pass that refines it."""
    model, is_first = setup.flow.model, hunt.rounds == 0
    best = select(is_first | outcome.rank().beats(earlier.rank()), outcome, earlier)
    alone = jax.tree.map(lambda stack, leaf: stack.at[0].set(leaf), pool, best.design)
    final = _first_pass(setup, False, best.optimum.is_feasible)
    if key is None:
        return best, alone, final, hunt
    scale = jnp.clip(
        jnp.abs(best.optimum.cost), *(best.sizes.finish.objectives * jnp.array([1e-3, 1]))
    )
    hunt, again = hunt.after(ranks, earlier.rank(), scale, setup.flow)
    hops = neighbours(model, setup.control, best.design, pool, jax.random.fold_in(key, hunt.rounds))
    screening = _first_pass(setup, True, False)
    # A stronger barrier smooths over other optima, so the rounds alternate.
    barrier = screening.effort.barrier * jnp.where(hunt.rounds % 2, 1.0, 10.0)
    work = jnp.clip(3 * hunt.usual_work, screening.effort.max_work / 8, screening.effort.max_work)
    steps = jnp.clip(4 * best.most_steps, 64, screening.resolution.most_steps)
    screening = screening._replace(
        effort=screening.effort._replace(barrier=barrier, max_work=work),
        resolution=screening.resolution._replace(most_steps=steps),
    )
    return best, *select(again, (hops, screening), (alone, final)), hunt


@jit_loop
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


@jit_glue
def _first_pass(setup: Setup, screening: Any, warm: Any) -> Pass:
    accuracy = jnp.zeros(()) if setup.accuracy is None else setup.accuracy
    # A candidate that needs far more steps than the survey did has strayed; stop it there.
    rough = Resolution(
        jnp.maximum(accuracy, by_precision(1e-4, 1e-3)), jnp.maximum(8 * setup.typical_steps, 256)
    )
    is_padded = setup.finds_switches and setup.control.intervals in CAPACITIES
    groups = group_shape(FIRST_INTERVALS if is_padded else setup.control.intervals)[0]
    work = groups * jnp.where(
        screening, 50.0 * jnp.maximum(setup.typical_steps, 64), 30.0 * MOST_STEPS
    )
    return Pass(
        Effort.of(setup.method, screening, warm)._replace(max_work=work),
        select(screening, rough, Resolution(accuracy, jnp.asarray(MOST_STEPS))),
        first_margins(setup.flow, setup.control.intervals, setup.typical),
        jnp.asarray(screening),
        warm & jnp.logical_not(screening),
        jnp.zeros((), bool),
    )


@jit_loop
def _best_in(
    setup: Setup, current: Pass, starts: Design, begin: Any, end: Any
) -> tuple[Outcome, Ranks]:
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
    suspect = has_strayed(found.states, setup.signs, setup.typical.state)
    if program.bounds_multipliers:
        # Where the dynamics are not smooth, a search that never settles can fake any multiplier.
        suspect |= ~(optimum.iterate.kkt_residual < 1e-2)
    steps = program.most_steps_used(optimum.memory) * flow.samples
    return Outcome(found, optimum, sizes, intervals, at_limit, suspect, steps)


@jit_glue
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
    restart = current.restart | (disagrees & ~can_tighten)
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
        resolution=final.resolution._replace(accuracy=tightened),
        margins=jnp.where(disagrees, current.margins, margins),
        restart=restart,
    )
    starts = jax.tree.map(lambda stack, leaf: stack.at[0].set(leaf), starts, outcome.design)
    # Checked interval by interval, nothing but tiny gaps confirms the search.
    drift = jnp.where(current.restart, report.drift * by_precision(1e5, 1e2), report.drift)
    report = confirmed(report._replace(drift=drift), feasible, cost_error, optimum.diverged)
    return report, starts, following, ~again
