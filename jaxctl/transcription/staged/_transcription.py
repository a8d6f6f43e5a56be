"""Set up a staged Program round one candidate, scaled by that candidate's own trajectory."""

import abc
import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Scalar, finite_or, joined, picked
from ...controls._classes import Control, Segments
from ...controls._signal import polynomial
from ...integration._flow import ControlInterval, Flow
from ...model._model import Evaluation, Model
from ...model.features import _dwell
from .._grid import is_pinned, switch_reach
from .._program import Point
from .._scales import Scales, measure, scaled_bounds, variable_scale
from .._trajectory import Grid, Trajectory
from .._transcription import Accuracy, Resolution, Scaling, Transcription
from ._crossings import Crossing, followed_role, nearest_crossings
from ._ensemble import Ensemble, with_model
from ._program import Stage, StagedProgram

# A crossing's place is only estimated, so a knot follows one within this share of its reach.
_SURE_REACH = 0.7


class DynamicTranscription(Transcription):
    """No state's scale falls below `hidden`, which is how far it swings between the knots. With
    cases, all share the largest of their scales.
    """

    flow: Flow
    control: Control
    hidden: Float[Array, " states"]

    @property
    @abc.abstractmethod
    def controls_error(self) -> bool:
        """Whether it keeps to a Resolution, and not to the flow's own step count."""

    @property
    @abc.abstractmethod
    def price(self) -> float:
        """Roughly the operations of a Newton step, for each unit of its Program's work."""

    @abc.abstractmethod
    def _blank(self, scaling: Scaling, resolution: Resolution, **fields: Any) -> StagedProgram:
        """One case's Program, from all the fields of a StagedProgram."""

    @abc.abstractmethod
    def _own_variables(
        self, program: Any, trajectory: Trajectory, case: Any
    ) -> tuple[Array, Array]:
        """For a case's design: each knot's transition matrix, and the inner variables."""

    @property
    def model(self) -> Model:
        return self.flow.model

    @property
    def reads_model(self) -> bool:
        """Whether `scaling` or `point` call the user's functions."""
        return self.follows_crossings

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.control, Segments)

    @property
    def finds_switches(self) -> bool:
        """Whether the knots beside a jump in the control move a little, to hold it exactly."""
        return self.is_adaptive and self.model.switching is None

    @property
    def follows_crossings(self) -> bool:
        """Whether a knot keeps to each jump in the dynamics. Each case would have its own."""
        model = self.model
        has_jumps = model.switch_count(followed_role(model)) > 0
        return self.finds_switches and has_jumps and model.cases is None

    def sizes(self, trajectory: Trajectory, floor: Scalar) -> Scales:
        if self.model.cases is None:
            return self._sizes(trajectory, floor)

        def of_case(model: Model, states: Array) -> Scales:
            return with_model(self, model)._sizes(trajectory._replace(states=states), floor)

        sizes = self.model.over_cases(of_case, trajectory.states.swapaxes(0, 1))
        return jax.tree.map(lambda leaf: jnp.max(leaf, axis=0), sizes)

    def _sizes(self, trajectory: Trajectory, floor: Scalar) -> Scales:
        model, typical = self.model, self.typical
        intervals = trajectory.intervals(model, self.control)
        early, late = (jnp.abs(polynomial(intervals.coefficients, place)) for place in (0.25, 0.75))
        controls = jnp.maximum(early, late)
        used = jnp.max(jnp.where(intervals.width[:, None] > 0, controls, 0.0), axis=0)
        peak = jnp.max(finite_or(jnp.abs(trajectory.states), 0.0), axis=0)
        peak = jnp.maximum(peak, jnp.maximum(self.hidden, self._swing(trajectory, intervals)))
        variables = (
            jnp.where(peak > 0, jnp.maximum(peak, floor * typical.state), typical.state),
            variable_scale(used, *model.control_bounds, width=typical.control, floor=floor),
            variable_scale(jnp.abs(trajectory.free), *model.free_bounds, typical.free, floor),
        )
        return measure(self.flow, intervals, trajectory.states, trajectory.free, variables)

    def _swing(self, trajectory: Trajectory, intervals: ControlInterval) -> Float[Array, " states"]:
        """How far each state strays within an interval, which knots in step with it never show.

        An arch is a quarter of its width times its final slope high. By an interval's end a stiff
        transient has died, and so does not count.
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
        dwells = None if model.switching is None else _dwell.dwells_of(model, trajectory)
        if dwells is not None and self.is_adaptive:
            reach = jnp.where(is_pinned(model, trajectory), 0.0, 1.0)
        is_off = ((jnp.diff(grid) == 0) & (reach[:-1] + reach[1:] == 0))[:, None, None]
        margins = accuracy.margins
        if model.path_rows:
            # A bound on the state holds at an interval's start if it held at the last one's end.
            # And a given initial state may rest on any limit, which would leave no interior.
            closes = trajectory.intervals(model, self.control).closes
            follows = np.ones(len(grid) - 2, bool) if closes is None else ~closes[:-1]
            is_bound = model.bounds_differential_state
            is_fixed = is_bound if model.is_periodic else sizes.steerable == 0
            repeats = jnp.vstack([is_fixed & model.has_given_start, follows[:, None] & is_bound])
            is_off |= repeats[:, None] & (np.arange(self.flow.parts + 1)[:, None] == 0)
            # So the margin that it needs there passes to that end.
            passed = jnp.where(repeats[1:], margins[1:, 0], -jnp.inf)
            margins = jnp.asarray(margins).at[:-1, -1].max(passed)
        rest, reach = (jnp.stack([row[:-1], row[1:]], axis=1) for row in (grid, reach))
        margins = jnp.where(is_off, jnp.inf, margins)
        stages = Stage(rest, reach, margins, dwells, crossings)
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
        sizes, control, count = scaling.sizes, self.control, self.control.intervals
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
        # Values that nothing reads get a dummy range, in which the barrier holds them still.
        idle = self._idle(scaling.stages)
        is_value = np.arange(control.node_rows)[:, None] < control.value_rows
        bounds = control.value_bounds(model.control_bounds)
        if model.segment_bounds is not None:
            segments = model.segments_at(jnp.append(scaling.stages.rest[:, 0], 1.0))
            bounds = [side[:, None] for side in model.bounds_in(segments)]
        controls = scaled_bounds(*bounds, scale=sizes.control)
        free = scaled_bounds(*model.free_bounds, sizes.free)
        sides, timings = [], _dwell.timing_bounds(scaling.stages.rest)
        for sign, of_controls, of_free, timing in zip(
            (-1.0, 1.0), controls, free, timings, strict=True
        ):
            of_controls = jnp.where(idle, sign, jnp.where(is_value, of_controls, sign * jnp.inf))
            states = np.full((count + 1, sum(program.knot_sizes[:2])), sign * np.inf)
            shifts = np.full((count + 1, int(program.moves_knots)), sign)
            columns = [states, of_controls.reshape(count + 1, -1), shifts]
            knots = jnp.concatenate(columns + [timing] * program.moves_stays, axis=1)
            unbounded = program.layout.global_size - model.free_count + program.inner_size
            sides.append(joined(knots, of_free, jnp.full(unbounded, sign * jnp.inf)))
        program = dataclasses.replace(
            program, lower=sides[0], upper=sides[1], scales=program.output_scales()
        )
        return program if model.cases is None else Ensemble.of(program)

    def point(self, program: Any, trajectory: Trajectory) -> Point:
        if self.model.cases is None:
            return self._point(program, trajectory, ...)

        def of_case(each: StagedProgram, states: Array, case: Array) -> Point:
            return self._point(each, trajectory._replace(states=states), case)

        rows = (trajectory.states.swapaxes(0, 1), jnp.arange(self.model.case_count))
        if program.bounds_multipliers:  # only then does the point depend on the case's functions
            return program.sharing.merged(program.over_cases(of_case, *rows), 0.0)
        return program.sharing.merged(jax.vmap(partial(of_case, program.each))(*rows), 0.0)

    def _point(self, program: StagedProgram, trajectory: Trajectory, case: Any) -> Point:
        sizes, knots, control = program.sizes, len(trajectory.grid), self.control
        values = jnp.clip(trajectory.values, *control.value_bounds(self.model.control_bounds))
        controls = control.nodes(values) / sizes.control
        transitions, inner = self._own_variables(program, trajectory, case)
        columns = [
            states := trajectory.states / sizes.state,
            transitions,
            jnp.where(self._idle(program.stages), 0.0, controls).reshape(knots, -1),
            np.zeros((knots, int(program.moves_knots))),
        ]
        model, dwells, wrap = self.model, program.stages.dwell, np.zeros(0)
        if program.moves_stays and dwells is not None:
            columns.append(_dwell.first_timing(model, trajectory, dwells))
        if model.is_periodic and model.rate_limits is not None:
            wrap = picked(controls[0, 0], list(model.rate_limits.columns))
        start = states[0, : model.state_count * model.is_periodic]
        return joined(jnp.hstack(columns), trajectory.free / sizes.free, wrap, start, inner)

    def trajectory(self, program: Any, z: Point) -> Trajectory:
        found = program.trajectory(z)
        # Knots that have met may have crossed by a rounding error.
        grid = jax.lax.cummax(jnp.clip(found.grid, 0.0, 1.0))
        values = self.model.within_segment_bounds(found.values, self.control.positions(grid))
        return found._replace(grid=grid, values=values)

    def _idle(self, stages: Stage) -> Bool[Array, "knots 1 controls"]:
        """The control variables that nothing reads."""
        idle = jnp.append(stages.is_empty, True) & (not self.control.is_continuous)
        modes, count = self.model.switching, self.model.control_count
        return idle[:, None, None] | (np.zeros(count, bool) if modes is None else modes.mask(count))
