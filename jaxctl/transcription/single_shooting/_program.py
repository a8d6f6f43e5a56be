"""Single shooting: the variables are the control and the free values, and the state follows."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._support._arrays import by_precision, frozen, take
from ...controls._classes import Control, Values
from ...integration._flow import ControlInterval, Flow, intervals_of
from ...model._model import Evaluation, FreeValues, Model, StateVector
from ...model.features import _projection
from ...model.features._orbit import find_orbit, implicitly, monodromy, stability_rows
from ...model.features._rates import within_rates
from ...model.features._signs import has_strayed
from .._box import Box
from .._program import Memory, Point, Program
from .._scales import Scales
from .._trajectory import Grid, Trajectory

# A free interval's share of the horizon is proportional to this plus its variable.
_SHORTEST = 1e-3
_ROUGH_ERROR = 0.03


class SingleShooting(Program):
    """`z` holds the control's values, the free values and, with free knots, interval lengths.

    `box` covers one row of control values, then the free values. For a periodic problem the
    memory is the orbit's initial state, and a point with no orbit has an infinite cost. An
    orbit on the wrong side of `signs` counts as none.
    """

    flow: Flow
    control: Control
    grid: Grid
    box: Box
    sizes: Scales
    margins: Float[Array, "intervals parts+1 rows"]
    lower: Point
    upper: Point
    scales: Evaluation
    # A search that only has to find good starts can afford a rough orbit.
    is_rough: bool = eqx.field(static=True)
    signs: StateVector
    # Whether some controls may break the integrator, so that each point needs a second run.
    is_fragile: Bool[Array, ""]
    # The size of each state that swings unseen between the knots, and zero for the others.
    hidden: StateVector

    @property
    def model(self) -> Model:
        return self.flow.model

    @property
    def metric(self) -> Point:
        weights = self.control.weights(self.grid)
        weights = jnp.repeat(weights, self.model.control_count)
        return jnp.append(weights, jnp.ones(self.size - weights.size))

    def decode(self, z: Point) -> tuple[Grid, Values, FreeValues]:
        controls, (offset, width) = self.model.control_count, self.box
        count = self.control.value_count * controls
        values, free, lengths = (
            z[:count],
            z[count : count + self.model.free_count],
            z[count + self.model.free_count :],
        )
        grid = self.grid
        if self.control.free_knots:
            ends = jnp.cumsum(lengths + _SHORTEST)
            grid = jnp.append(0.0, ends / ends[-1])
        values = values.reshape(self.control.value_count, controls)
        values = offset[:controls] + width[:controls] * values
        values = self.model.within_segment_bounds(values, self.control.positions(grid))
        return grid, values, offset[controls:] + width[controls:] * free

    def encode(self, grid: Grid, values: Values, free: FreeValues) -> Point:
        controls, (offset, width) = self.model.control_count, self.box
        parts = [
            Box(offset[:controls], width[:controls]).scaled(values).ravel(),
            Box(offset[controls:], width[controls:]).scaled(free),
        ]
        if self.control.free_knots:
            parts.append(0.9 * jnp.diff(grid) / jnp.max(jnp.diff(grid)) - _SHORTEST)
        return jnp.concatenate(parts)

    def intervals(self, z: Point) -> tuple[ControlInterval, FreeValues]:
        grid, values, free = self.decode(z)
        return intervals_of(self.model, grid, free, self.control.coefficients(values)), free

    def trajectory(self, z: Point, memory: Memory) -> Trajectory:
        """The point with its trajectory, which starts from `memory` if the problem is periodic."""
        intervals, free = self.intervals(z)
        start = memory if self.model.is_periodic else self.model.initial_state(free)
        return Trajectory(*self.decode(z), self.flow.roll(start, intervals, free)[0])

    def initial_memory(self) -> Memory:
        return jnp.asarray(self.model.start) if self.model.is_periodic else jnp.zeros(0)

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        model, (intervals, free) = self.model, self.intervals(z)
        if not model.is_periodic:
            return self._outputs_from(model.initial_state(free), intervals, free), memory
        start, found = self._orbit(intervals, free, memory)
        found &= ~has_strayed(start, self.signs, self.sizes.state)
        if isinstance(self.flow.stepper.steps, int):
            start = implicitly(
                lambda x: self.flow.advance(x, intervals, free), start, self.sizes.state
            )
        values = self._outputs_from(start, intervals, free)
        values = values._replace(objectives=jnp.where(found, values.objectives, jnp.inf))
        usable = jnp.all(jnp.isfinite(values.objectives))
        return values, jnp.where(usable, jax.lax.stop_gradient(start), self.initial_memory())

    def _outputs_from(
        self, start: StateVector, intervals: ControlInterval, free: FreeValues
    ) -> Evaluation:
        stepper = self.flow.stepper
        if isinstance(stepper.steps, int):
            return self._outputs(self.flow, start, intervals, free)[0]

        def at(steps: Array) -> tuple[Evaluation, Array]:
            return self._outputs(self.flow.with_steps(steps), start, intervals, free)

        # On coarse steps the best-looking points are those that break the integrator. Such a
        # point's trajectory changes with the step count, and it loses.
        counts = jnp.array([0, 1]) * (1 + stepper.steps // 2) + stepper.steps
        counts = jnp.where(self.is_fragile, counts, jnp.array([0, 1]) * stepper.steps)
        values, states = jax.lax.map(at, counts)
        travel = jnp.max(jnp.abs(states[1] - start), axis=0) + 1e-3 * jnp.abs(start)
        travel += self.hidden
        agrees = jnp.all(jnp.abs(states[0] - states[1]) <= _ROUGH_ERROR * travel) | ~self.is_fragile
        values = take(values, 1)
        return values._replace(objectives=jnp.where(agrees, values.objectives, jnp.inf))

    def _orbit(
        self, intervals: ControlInterval, free: FreeValues, guess: StateVector
    ) -> tuple[StateVector, Bool[Array, ""]]:
        flow, intervals, free, guess, scale = frozen(
            (self.flow, intervals, free, guess, self.sizes.state)
        )
        # The last Newton step is taken unchecked, and squares these errors.
        tolerance, iterations = (1e-3, 8) if self.is_rough else (by_precision(1e-6, 1e-3), 25)
        return find_orbit(
            lambda x: flow.advance(x, intervals, free), guess, scale, tolerance, iterations
        )

    def _outputs(
        self, flow: Flow, start: StateVector, intervals: ControlInterval, free: FreeValues
    ) -> tuple[Evaluation, Float[Array, "knots states"]]:
        model, stability = self.model, jnp.zeros(0)

        def roll(x: StateVector) -> tuple[StateVector, Any]:
            rolled = flow.roll(x, intervals, free)
            return rolled[0][-1], rolled

        if model.max_multiplier is not None:
            matrix, end, (states, integrals, later) = monodromy(roll, start)
            stability = stability_rows(
                matrix, model.max_multiplier * (1 - by_precision(1e-5, 1e-3))
            )
        else:
            end, (states, integrals, later) = roll(start)
        objectives, equalities, inequalities = model.finish(end, integrals, free)
        # A blow-up that the cost happens not to see is still no solution.
        objectives = jnp.where(jnp.all(jnp.isfinite(end)), objectives, jnp.nan)
        if self.sizes.path.size:
            path = jax.vmap(flow.path, (0, 0, 0, None))(states[:-1], later, intervals, free)
            inequalities = jnp.append(inequalities, path + self.margins)
        return Evaluation(objectives, equalities, jnp.append(inequalities, stability)), states

    def project(self, z: Point) -> Point:
        return self._onto_rates(self._onto_resources(z, None))

    def reconstruct(self, z: Point, key: PRNGKeyArray) -> Point:
        return self._onto_rates(self._onto_resources(z, key))

    def _onto_rates(self, z: Point) -> Point:
        if self.model.rate_limits is None:
            return z
        grid, values, free = self.decode(z)
        values = within_rates(self.model, self.control.positions(grid), values, free)
        return jnp.append(self.encode(grid, values, free)[: values.size], z[values.size :])

    def _onto_resources(self, z: Point, key: PRNGKeyArray | None) -> Point:
        model, control, inside = self.model, self.control, jnp.clip(z, self.lower, self.upper)
        if not model.resources:
            return inside
        (grid, _, free), (_, values, _) = self.decode(inside), self.decode(z)
        shares = model.elapsed(grid, free) / model.horizon(free)
        lower, upper = map(jnp.asarray, control.value_bounds(model.control_bounds))
        columns = list(values.T)
        for index in sorted({each.index for each in model.resources}):
            limits = [each for each in model.resources if each.index == index]

            def mean(column: Array, power: int, index: int = index) -> Array:
                terms = control.coefficients(values.at[:, index].set(column))
                intervals = ControlInterval(shares[:-1], jnp.diff(shares), terms, None, None)
                row = [(each.index, each.power) for each in model.resources].index((index, power))
                return jnp.sum(jax.vmap(self.flow.resource_use)(intervals)[:, row])

            column, bounds = columns[index], (lower[index], upper[index])
            if key is not None:
                column = jnp.clip(column, *bounds)
                turns = jax.random.split(jax.random.fold_in(key, index), len(limits))
                for limit, turn in zip(limits, turns, strict=True):
                    column = _projection.reconstruct(
                        column, control.weights(shares), *bounds, limit, turn
                    )
            # After reconstruction this has nothing to do, unless stages interact.
            columns[index] = _projection.project(column, *bounds, limits, mean)
        scaled = self.encode(grid, jnp.stack(columns, axis=1), jnp.zeros(model.free_count))
        return jnp.clip(
            jnp.append(scaled[: values.size], inside[values.size :]), self.lower, self.upper
        )

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count variables"]:
        """Waves of every frequency and amplitude, from near-constant to bang-bang, and noise.

        Independent random stages all average out alike, so they alone explore very little.
        """
        control, controls = self.control, self.model.control_count
        shape = (count, control.value_count + 5, controls + 1)
        draws = jax.random.uniform(key, (count, shape[1] * shape[2] + self.size))
        plain, draws = draws[:, : self.size], draws[:, self.size :].reshape(shape)
        level, swing, phase = (draws[:, row : row + 1, :controls] for row in range(3))
        pitch, roughness, quiet, loudness = (draws[:, row : row + 1, controls:] for row in range(4))
        most = max(control.intervals / 2, 1.0)
        if self.model.is_periodic:
            cycles = jnp.clip(jnp.floor((1.5 * most) ** (1.6 * pitch - 0.6)), 1, int(most))
        else:
            cycles = 0.2 * (5 * most) ** (pitch**2)
        times = control.positions(self.grid)[:, None]
        wave = jnp.cos(2 * jnp.pi * (cycles * times + phase))
        wave += 4 * roughness**4 * (draws[:, 5:, :controls] - 0.5)
        values = level + 0.1 * 40**swing * wave
        # Some stay close to zero, in case the bounds are far wider than any useful control.
        zero = jnp.clip(
            Box(*(side[:controls] for side in self.box)).scaled(jnp.zeros(controls)), 0, 1
        )
        values = jnp.where(quiet < 0.2, zero + 1e-4 ** (loudness**2) * (values - zero), values)
        values = jnp.clip(values, 0, 1).reshape(count, -1)
        return jnp.concatenate([values, plain[:, values.shape[1] :]], axis=1)
