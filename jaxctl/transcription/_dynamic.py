"""Set up a staged Program round one candidate, scaled by that candidate's own trajectory."""

import abc
import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import finite_or, joined, picked
from ..controls._classes import Control, Segments
from ..controls._signal import polynomial
from ..dynamics._flow import Flow, Piece
from ..problems._model import Model
from . import _stays
from ._crossings import Crossing, followed_role, nearest_crossings
from ._design import Design, Grid
from ._ensemble import Ensemble, with_model
from ._grid import is_pinned, switch_reach
from ._program import Evaluation, Point
from ._scales import Scales, measure, scaled_bounds, variable_scale
from ._staged import Interval, StagedProgram
from ._transcription import Detail, Frame, Resolution, Scalar, Transcription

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
    def _blank(self, frame: Frame, resolution: Resolution, **fields: Any) -> StagedProgram:
        """One case's Program, from all the fields of a StagedProgram."""

    @abc.abstractmethod
    def _own_variables(self, program: Any, design: Design, case: Any) -> tuple[Array, Array]:
        """For a case's design: each knot's transition matrix, and the inner variables."""

    @property
    def model(self) -> Model:
        return self.flow.model

    @property
    def reads_model(self) -> bool:
        """Whether `frame` or `point` call the user's functions."""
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

    def sizes(self, design: Design, floor: Scalar) -> Scales:
        if self.model.cases is None:
            return self._sizes(design, floor)

        def of_case(model: Model, states: Array) -> Scales:
            return with_model(self, model)._sizes(design._replace(states=states), floor)

        sizes = self.model.over_cases(of_case, design.states.swapaxes(0, 1))
        return jax.tree.map(lambda leaf: jnp.max(leaf, axis=0), sizes)

    def _sizes(self, design: Design, floor: Scalar) -> Scales:
        model, typical = self.model, self.typical
        pieces = design.pieces(model, self.control)
        early, late = (jnp.abs(polynomial(pieces.coefficients, place)) for place in (0.25, 0.75))
        controls = jnp.maximum(early, late)
        used = jnp.max(jnp.where(pieces.width[:, None] > 0, controls, 0.0), axis=0)
        peak = jnp.max(finite_or(jnp.abs(design.states), 0.0), axis=0)
        peak = jnp.maximum(peak, jnp.maximum(self.hidden, self._swing(design, pieces)))
        variables = (
            jnp.where(peak > 0, jnp.maximum(peak, floor * typical.state), typical.state),
            variable_scale(used, *model.control_bounds, width=typical.control, floor=floor),
            variable_scale(jnp.abs(design.free), *model.free_bounds, typical.free, floor),
        )
        return measure(self.flow, pieces, design.states, design.free, variables)

    def _swing(self, design: Design, pieces: Piece) -> Float[Array, " states"]:
        """How far each state strays within an interval, which knots in step with it never show.

        An arch is a quarter of its width times its final slope high. By an interval's end a stiff
        transient has died, and so does not count.
        """

        def height(piece: Piece, x: Array) -> Array:
            rates = self.model.rates(self.flow.instant(piece, 1.0, x, design.free))[0]
            return finite_or(jnp.abs(piece.width * rates) / 4, 0.0)

        heights = jax.vmap(height)(pieces, design.states[1:])
        return jnp.minimum(jnp.max(heights, axis=0), self.typical.state)

    def frame(self, design: Design, sizes: Scales, detail: Detail) -> Frame:
        model, grid = self.model, design.grid
        reach = jnp.pad(jnp.full(self.control.intervals - 1, float(self.control.free_knots)), 1)
        crossings = None
        if self.finds_switches:
            reach, crossings = self._moves(design, sizes, detail.moves_switches)
            if detail.held_knots is not None:
                reach = jnp.where(detail.held_knots, 0.0, reach)
        stays = None if model.switching is None else _stays.stays_of(model, design)
        if stays is not None and self.is_adaptive:
            reach = jnp.where(is_pinned(model, design), 0.0, 1.0)
        is_off = ((jnp.diff(grid) == 0) & (reach[:-1] + reach[1:] == 0))[:, None, None]
        margins = detail.margins
        if model.path_rows:
            # A bound on the state holds at an interval's start if it held at the last one's end.
            # And a given initial state may rest on any limit, which would leave no interior.
            closes = design.pieces(model, self.control).closes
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
        intervals = Interval(rest, reach, margins, stays, crossings)
        # Candidates that are ranked against each other must have their kinks rounded alike.
        kinks = jnp.where(detail.moves_switches, sizes.kinks, self.typical.kinks)
        return Frame(sizes._replace(kinks=kinks), detail.rounding, intervals, detail.mesh)

    def _moves(
        self, design: Design, sizes: Scales, may_move: Array
    ) -> tuple[Grid, Crossing | None]:
        """How far each knot may move, and the crossings that some of them must follow."""
        model = self.model
        if not self.follows_crossings:
            return may_move * switch_reach(model, design, sizes.control), None
        found, distance = nearest_crossings(self.flow, design, design.pieces(model, self.control))
        reach = may_move * switch_reach(model, design, sizes.control, distance < jnp.inf)
        return reach, found.only((distance < _SURE_REACH * reach)[:-1])

    def program(self, frame: Frame, resolution: Resolution) -> Any:
        sizes, control, count = frame.sizes, self.control, self.control.intervals
        model, nothing = self.model.rounded(frame.rounding * sizes.kinks), jnp.zeros(0)
        program = self._blank(
            frame,
            resolution,
            flow=self.flow.with_model(model),
            control=control,
            sizes=sizes,
            intervals=frame.intervals,
            goal=self.goal,
            moves_knots=self.is_adaptive or control.free_knots,
            lower=nothing,
            upper=nothing,
            scales=Evaluation(nothing, nothing, nothing),
        )
        # Values that nothing reads get a dummy range, in which the barrier holds them still.
        idle = self._idle(frame.intervals)
        is_value = np.arange(control.node_rows)[:, None] < control.value_rows
        bounds = control.value_bounds(model.control_bounds)
        if model.segment_bounds is not None:
            segments = model.segments_at(jnp.append(frame.intervals.rest[:, 0], 1.0))
            bounds = [side[:, None] for side in model.bounds_in(segments)]
        controls = scaled_bounds(*bounds, scale=sizes.control)
        free = scaled_bounds(*model.free_bounds, sizes.free)
        sides, timings = [], _stays.timing_bounds(frame.intervals.rest)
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

    def point(self, program: Any, design: Design) -> Point:
        if self.model.cases is None:
            return self._point(program, design, ...)

        def of_case(each: StagedProgram, states: Array, case: Array) -> Point:
            return self._point(each, design._replace(states=states), case)

        rows = (design.states.swapaxes(0, 1), jnp.arange(self.model.case_count))
        if program.bounds_multipliers:  # only then does the point depend on the case's functions
            return program.sharing.merged(program.over_cases(of_case, *rows), 0.0)
        return program.sharing.merged(jax.vmap(partial(of_case, program.each))(*rows), 0.0)

    def _point(self, program: StagedProgram, design: Design, case: Any) -> Point:
        sizes, knots, control = program.sizes, len(design.grid), self.control
        values = jnp.clip(design.values, *control.value_bounds(self.model.control_bounds))
        controls = control.nodes(values) / sizes.control
        transitions, inner = self._own_variables(program, design, case)
        columns = [
            states := design.states / sizes.state,
            transitions,
            jnp.where(self._idle(program.intervals), 0.0, controls).reshape(knots, -1),
            np.zeros((knots, int(program.moves_knots))),
        ]
        model, stays, wrap = self.model, program.intervals.stay, np.zeros(0)
        if program.moves_stays and stays is not None:
            columns.append(_stays.first_timing(model, design, stays))
        if model.is_periodic and model.rate_limits is not None:
            wrap = picked(controls[0, 0], list(model.rate_limits.columns))
        start = states[0, : model.state_count * model.is_periodic]
        return joined(jnp.hstack(columns), design.free / sizes.free, wrap, start, inner)

    def design(self, program: Any, z: Point) -> Design:
        found = program.design(z)
        # Knots that have met may have crossed by a rounding error.
        grid = jax.lax.cummax(jnp.clip(found.grid, 0.0, 1.0))
        values = self.model.within_segment_bounds(found.values, self.control.positions(grid))
        return found._replace(grid=grid, values=values)

    def _idle(self, intervals: Interval) -> Bool[Array, "knots 1 controls"]:
        """The control variables that nothing reads."""
        idle = jnp.append(intervals.is_empty, True) & (not self.control.is_continuous)
        modes, count = self.model.switching, self.model.control_count
        return idle[:, None, None] | (np.zeros(count, bool) if modes is None else modes.mask(count))
