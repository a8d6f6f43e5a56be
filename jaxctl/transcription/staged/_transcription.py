"""Set up a staged Program round one trajectory, in that trajectory's own scales.

Each variable is divided by its scale. A state's scale is its peak max_k |x_k|, and a control's or
free value's is twice its largest magnitude, within limits. `_scales.py` then measures the rows'.
"""

import abc
import dataclasses
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Scalar, finite_or, namespace
from ...controls._classes import Control, Segments
from ...controls._signal import polynomial
from ...integration._flow import Flow
from ...model._dynamic import DynamicModel
from ...model._feature import Use
from ...model._interval import ControlInterval
from ...model._labels import Movable
from ...model._model import Evaluation, FreeValues
from ...model._timeline import Grid
from ...model.features._cases import Cases
from .._grid import switch_reach
from .._program import Point
from .._scales import Scales, measure, scaled_bounds, variable_scale
from .._trajectory import Trajectory
from .._transcription import Accuracy, Resolution, Scaling, Transcription
from ._crossings import Crossing, followed_role, nearest_crossings
from ._ensemble import Ensemble
from ._movable import control_bounds, durations, path_limits
from ._program import StagedProgram
from ._records import Globals, Knot, Stage

# A crossing's place is only estimated, so a knot follows one within this share of its reach.
_SURE_REACH = 0.7


class DynamicTranscription(Transcription):
    """No state's scale falls below `hidden`, which is how far it varies between the knots. With
    cases, all share the largest of their scales.
    """

    flow: Flow
    control: Control
    hidden: Float[Array, " states"]

    @property
    @abc.abstractmethod
    def controls_error(self) -> bool:
        """Whether it keeps to a Resolution, and not to the flow's own step count."""

    @abc.abstractmethod
    def _blank(self, scaling: Scaling, resolution: Resolution, **fields: Any) -> StagedProgram:
        """One case's Program, from all the fields of a StagedProgram."""

    @abc.abstractmethod
    def _own_variables(
        self, program: Any, trajectory: Trajectory, case: Any
    ) -> tuple[Array, Array]:
        """For a case's trajectory: each knot's transition matrix, and the inner variables."""

    @property
    def model(self) -> DynamicModel:
        return self.flow.model

    @property
    def reads_model(self) -> bool:
        return self.follows_crossings

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.control, Segments)

    @property
    def finds_switches(self) -> bool:
        """Whether the knots beside a jump in the control move a little, to hold it exactly."""
        return self.is_adaptive and self.model.allows(Use.LOCAL_KNOTS)

    @property
    def follows_crossings(self) -> bool:
        """Whether a knot keeps to each jump in the dynamics. Each case would have its own."""
        model = self.model
        has_jumps = model.switch_count(followed_role(model)) > 0
        return self.finds_switches and has_jumps and model.allows(Use.FOLLOWING_JUMPS)

    def resolution(self, accuracy: Accuracy) -> Resolution:
        """The resolution, with a target error no smaller than the error of rounding the kinks.

        Rounding moves a state that crosses a kink by about the square of the width. To integrate
        more finely than that would take hundreds of steps, and gain nothing.
        """
        if not self.model.has_kinked_dynamics:
            return accuracy.resolution
        least = namespace(accuracy).maximum(accuracy.resolution.target_error, accuracy.rounding**2)
        return accuracy.resolution._replace(target_error=least)

    def with_model(self, model: DynamicModel) -> Self:
        return dataclasses.replace(self, flow=self.flow.with_model(model))

    def movable_rows(self, sizes: Scales) -> list[Movable]:
        return [path_limits(self.model, sizes), *super().movable_rows(sizes)]

    def movable_numbers(self, sizes: Scales, free: FreeValues) -> list[Movable]:
        model, groups = self.model, super().movable_numbers(sizes, free)
        own = [group for each in model.limits for group in each.movable(model, sizes.control, free)]
        return [*groups, *control_bounds(model, sizes), *own, *durations(model, free)]

    def sizes(self, trajectory: Trajectory, floor: Scalar) -> Scales:
        def of_case(model: DynamicModel, states: Array) -> Scales:
            return self.with_model(model)._sizes(trajectory._replace(states=states), floor)

        cases = self.model.cases
        return cases.largest(self.model.over_cases(of_case, cases.swapped(trajectory.states)))

    def _sizes(self, trajectory: Trajectory, floor: Scalar) -> Scales:
        model, typical = self.model, self.typical
        intervals = trajectory.intervals(model, self.control)
        early, late = (jnp.abs(polynomial(intervals.coefficients, place)) for place in (0.25, 0.75))
        controls = jnp.maximum(early, late)
        used = jnp.max(jnp.where(intervals.width[:, None] > 0, controls, 0.0), axis=0)
        peak = jnp.max(finite_or(jnp.abs(trajectory.states), 0.0), axis=0)
        peak = jnp.maximum(peak, jnp.maximum(self.hidden, self._excursion(trajectory, intervals)))
        variables = (
            jnp.where(peak > 0, jnp.maximum(peak, floor * typical.state), typical.state),
            variable_scale(used, *model.control_bounds, width=typical.control, floor=floor),
            variable_scale(jnp.abs(trajectory.free), *model.free_bounds, typical.free, floor),
        )
        return measure(self.flow, intervals, trajectory.states, trajectory.free, variables)

    def _excursion(
        self, trajectory: Trajectory, intervals: ControlInterval
    ) -> Float[Array, " states"]:
        """How far each state moves within an interval, which knots in step with it never show.

        A parabolic arch has a height of a quarter of its width times its final slope. A stiff
        transient has decayed by the interval's end, and so does not count.
        """

        def height(interval: ControlInterval, x: Array) -> Array:
            rates = self.model.rates(self.flow.instant(interval, 1.0, x, trajectory.free))[0]
            return finite_or(jnp.abs(interval.width * rates) / 4, 0.0)

        heights = jax.vmap(height)(intervals, trajectory.states[1:])
        return jnp.minimum(jnp.max(heights, axis=0), self.typical.state)

    def scaling(self, trajectory: Trajectory, sizes: Scales, accuracy: Accuracy) -> Scaling:
        model, grid = self.model, trajectory.grid
        reach = jnp.pad(jnp.full(self.control.intervals - 1, float(self.control.free_knots)), 1)
        crossings = None
        if self.finds_switches:
            reach, crossings = self._moves(trajectory, sizes, accuracy.moves_switches)
            if accuracy.held_knots is not None:
                reach = jnp.where(accuracy.held_knots, 0.0, reach)
        elif self.is_adaptive:
            reach = jnp.where(model.is_pinned(grid, trajectory.free), 0.0, 1.0)
        limits = tuple(each.stage_data(model, *trajectory[:3]) for each in model.limits)
        is_off = ((jnp.diff(grid) == 0) & (reach[:-1] + reach[1:] == 0))[:, None, None]
        margins = accuracy.margins
        if model.path_rows:
            # A bound on the state holds at an interval's start if it held at the last one's end.
            closes = trajectory.intervals(model, self.control).closes
            follows = np.ones(len(grid) - 2, bool) if closes is None else ~closes[:-1]
            is_bound = model.bounds_differential_state
            is_idle = model.boundary.idle_at_start(model, sizes.steerable)
            repeats = jnp.vstack([is_idle, follows[:, None] & is_bound])
            is_off |= repeats[:, None] & (np.arange(self.flow.parts + 1)[:, None] == 0)
            # So the margin that it needs there passes to that end.
            passed = jnp.where(repeats[1:], margins[1:, 0], -jnp.inf)
            margins = jnp.asarray(margins).at[:-1, -1].max(passed)
        rest, reach = (jnp.stack([row[:-1], row[1:]], axis=1) for row in (grid, reach))
        margins = jnp.where(is_off, jnp.inf, margins)
        stages = Stage(rest, reach, margins, limits, crossings)
        # Candidates that are ranked against each other must have their kinks rounded alike.
        kinks = jnp.where(accuracy.moves_switches, sizes.kinks, self.typical.kinks)
        return Scaling(sizes._replace(kinks=kinks), accuracy.rounding, stages, accuracy.mesh)

    def _moves(
        self, trajectory: Trajectory, sizes: Scales, may_move: Array
    ) -> tuple[Grid, Crossing | None]:
        """How far each knot may move, and the crossings that some of them must follow."""
        model = self.model
        if not self.follows_crossings:
            return may_move * switch_reach(model, trajectory, sizes.control), None
        found, distance = nearest_crossings(
            self.flow, trajectory, trajectory.intervals(model, self.control)
        )
        reach = may_move * switch_reach(model, trajectory, sizes.control, distance < jnp.inf)
        return reach, found.only((distance < _SURE_REACH * reach)[:-1])

    def program(self, scaling: Scaling, resolution: Resolution) -> Any:
        sizes, control = scaling.sizes, self.control
        model, nothing = self.model.rounded(scaling.rounding * sizes.kinks), jnp.zeros(0)
        program = self._blank(
            scaling,
            resolution,
            flow=self.flow.with_model(model),
            control=control,
            sizes=sizes,
            stages=scaling.stages,
            goal=self.goal,
            moves_knots=self.is_adaptive or control.free_knots,
            lower=nothing,
            upper=nothing,
            scales=Evaluation(nothing, nothing, nothing),
        )
        lower, upper = self._bounds(program)
        program = dataclasses.replace(
            program, lower=lower, upper=upper, scales=program.output_scales()
        )
        return Ensemble.of(program) if isinstance(model.cases, Cases) else program

    def _bounds(self, program: StagedProgram) -> tuple[Point, Point]:
        """Values that nothing reads get a dummy range, in which the barrier holds them still."""
        model = program.model
        control = self.control
        layout = program.layout
        rest = program.stages.rest
        is_value = np.arange(control.node_rows)[:, None] < control.value_rows
        bounds, count = control.value_bounds(model.control_bounds), control.intervals + 1
        if model.segment_bounds is not None:
            segments = model.segments_at(jnp.append(rest[:, 0], 1.0))
            bounds = [side[:, None] for side in model.bounds_in(segments)]
        controls = scaled_bounds(*bounds, scale=program.sizes.control)
        free = scaled_bounds(*model.free_bounds, program.sizes.free)
        idle = self._idle(program.stages)

        def side(index: int, sign: float) -> Point:
            none = sign * np.inf
            knots = jax.tree.map(lambda size: np.full((count, size), none), layout.knot)
            pairs = zip(model.limits, knots.limits, strict=True)
            values = jnp.where(idle, sign, jnp.where(is_value, controls[index], none))
            knots = knots._replace(
                control=values.reshape(count, -1),
                shift=np.full(knots.shift.shape, sign),
                limits=tuple(
                    each.knot_bounds(rest)[index] if own.size else own for each, own in pairs
                ),
            )
            shared = jax.tree.map(lambda size: np.full(size, none), layout.shared)
            inner = jnp.full(layout.inner, none)
            return layout.joined_variables(knots, shared._replace(free=free[index]), inner)

        return side(0, -1.0), side(1, 1.0)

    def point(self, program: Any, trajectory: Trajectory) -> Point:
        if not isinstance(program, Ensemble):
            return self._point(program, trajectory, ...)

        def of_case(each: StagedProgram, states: Array, case: Array) -> Point:
            return self._point(each, trajectory._replace(states=states), case)

        rows = (trajectory.states.swapaxes(0, 1), jnp.arange(self.model.case_count))
        if self.model.transition_size:  # only then does the point depend on the case's functions
            return program.sharing.merged(program.over_cases(of_case, *rows), 0.0)
        return program.sharing.merged(jax.vmap(partial(of_case, program.each))(*rows), 0.0)

    def _point(self, program: StagedProgram, trajectory: Trajectory, case: Any) -> Point:
        (grid, values, free, states), model, control = trajectory, self.model, self.control
        sizes, layout, count = program.sizes, program.layout, len(grid)
        values = jnp.clip(values, *control.value_bounds(model.control_bounds))
        controls, states = control.nodes(values) / sizes.control, states / sizes.state
        transitions, inner = self._own_variables(program, trajectory, case)
        limits = zip(model.limits, program.stages.limits, layout.knot.limits, strict=True)
        knots = Knot(
            states,
            transitions,
            jnp.where(self._idle(program.stages), 0.0, controls).reshape(count, -1),
            np.zeros((count, layout.knot.shift)),
            tuple(
                each.first_knot_variables(model, grid, free, data) if size else np.zeros((count, 0))
                for each, data, size in limits
            ),
        )
        own = tuple(each.first_global_variables(controls[0, 0]) for each in model.limits)
        shared = Globals(free / sizes.free, own, states[0, : layout.shared.start])
        return layout.joined_variables(knots, shared, inner)

    def trajectory(self, program: Any, z: Point) -> Trajectory:
        found = program.trajectory(z)
        # Knots that have met may have crossed by a rounding error.
        grid = jax.lax.cummax(jnp.clip(found.grid, 0.0, 1.0))
        values = self.model.within_segment_bounds(found.values, self.control.positions(grid))
        return found._replace(grid=grid, values=values)

    def _idle(self, stages: Stage) -> Bool[Array, "knots 1 controls"]:
        """The control variables that nothing reads."""
        idle = jnp.append(stages.is_empty, True) & (not self.control.is_continuous)
        count = self.model.control_count
        fixed = [np.zeros(count, bool), *(each.fixed_controls(count) for each in self.model.limits)]
        return idle[:, None, None] | np.any(fixed, axis=0)
