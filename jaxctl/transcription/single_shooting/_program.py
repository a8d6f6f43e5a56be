"""Single shooting: the variables are the control and the free values, and the state follows.

    minimise    phi(x(T; u, p), q(T; u, p), p)
    subject to  the terminal constraints, and c(t_j, x(t_j; u, p), u(t_j), p) <= 0 at samples t_j,

where the state x and the integrals q come from one integration over the horizon. See Betts,
Practical Methods for Optimal Control and Estimation Using Nonlinear Programming, 2010.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._support._arrays import frozen, joined, take
from ...controls._classes import Control, Values
from ...integration._flow import Flow
from ...model._dynamic import DynamicModel
from ...model._equations import StateVector
from ...model._interval import ControlInterval, intervals_of
from ...model._model import Evaluation, FreeValues
from ...model._timeline import Grid
from ...model.features._boundary import Rollout
from ...model.features._orbit import monodromy
from .._box import Box
from .._program import Memory, Point, Program
from .._scales import Scales
from .._trajectory import Trajectory

# A free interval's share of the horizon is proportional to this plus its variable.
_SHORTEST = 1e-3
# Two step counts agree if their states differ by at most this share of each state's travel.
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
    # This is the amplitude of each state that oscillates unseen between the knots, and else zero.
    hidden: StateVector

    @property
    def model(self) -> DynamicModel:
        return self.flow.model

    @property
    def metric(self) -> Point:
        weights = self.control.weights(self.grid)
        weights = jnp.repeat(weights, self.model.control_count)
        return jnp.append(weights, jnp.ones(self.size - weights.size))

    def with_steps(self, steps: Any) -> Self:
        return dataclasses.replace(self, flow=self.flow.with_steps(steps))

    def for_population(self, uses_gradients: bool) -> Self:
        """Unrolled steps run fastest, but compile slowly wherever they are differentiated."""
        flow, model = self.flow, self.model
        if uses_gradients or model.boundary.rollouts > 1 or model.switch_count("events"):
            return self
        flow = dataclasses.replace(flow, stepper=flow.stepper.for_population())
        return dataclasses.replace(self, flow=flow)

    @property
    def work(self) -> Any:
        """Roughly the explicit integration steps of one evaluation."""
        flow, model = self.flow, self.model
        steps = flow.stepper.steps * flow.parts * self.control.intervals * model.case_count
        return steps * (model.boundary.rollouts * round(flow.step_price))

    def decode(self, z: Point) -> tuple[Grid, Values, FreeValues]:
        controls, (offset, width) = self.model.control_count, self.box
        count = self.control.value_count * controls
        values = z[:count]
        free = z[count : count + self.model.free_count]
        lengths = z[count + self.model.free_count :]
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
        start = self.model.boundary.start(self.model, free, memory)
        return Trajectory(*self.decode(z), self.flow.roll(start, intervals, free)[0])

    def initial_memory(self) -> Memory:
        return jnp.asarray(self.model.boundary.first_memory(self.model))

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        return self.evaluate_on(*self.intervals(z), memory)

    def evaluate_on(
        self, intervals: ControlInterval, free: FreeValues, memory: Memory
    ) -> tuple[Evaluation, Memory]:
        """`evaluate_near`, for a control that has been decoded."""
        flow, still = frozen((self.flow, (intervals, free)))
        rollout = Rollout(
            outputs=lambda x: self._outputs_from(x, intervals, free),
            advance=lambda x: self.flow.advance(x, intervals, free),
            advance_frozen=lambda x: flow.advance(x, *still),
            free=free,
            scale=self.sizes.state,
            signs=self.signs,
            is_rough=self.is_rough,
            is_differentiable=isinstance(self.flow.stepper.steps, int),
        )
        return self.model.boundary.evaluate(self.model, rollout, memory)

    def _outputs_from(
        self, start: StateVector, intervals: ControlInterval, free: FreeValues
    ) -> Evaluation:
        stepper = self.flow.stepper
        if isinstance(stepper.steps, int):
            return self._outputs(self.flow, start, intervals, free)[0]

        def at(steps: Array) -> tuple[Evaluation, Array]:
            return self._outputs(self.flow.with_steps(steps), start, intervals, free)

        # On coarse steps the best-looking points are those that break the integrator. Such a
        # point's trajectory changes with the step count, so it gets an infinite cost.
        counts = jnp.array([0, 1]) * (1 + stepper.steps // 2) + stepper.steps
        counts = jnp.where(self.is_fragile, counts, jnp.array([0, 1]) * stepper.steps)
        values, states = jax.lax.map(at, counts)
        travel = jnp.max(jnp.abs(states[1] - start), axis=0) + 1e-3 * jnp.abs(start)
        travel += self.hidden
        agrees = jnp.all(jnp.abs(states[0] - states[1]) <= _ROUGH_ERROR * travel) | ~self.is_fragile
        values = take(values, 1)
        return values._replace(objectives=jnp.where(agrees, values.objectives, jnp.inf))

    def _outputs(
        self, flow: Flow, start: StateVector, intervals: ControlInterval, free: FreeValues
    ) -> tuple[Evaluation, Float[Array, "knots states"]]:
        model, stability = self.model, jnp.zeros(0)

        def roll(x: StateVector) -> tuple[StateVector, Any]:
            rolled = flow.roll(x, intervals, free)
            return rolled[0][-1], rolled

        if model.transition_size:
            matrix, end, (states, integrals, later) = monodromy(roll, start)
            stability = joined(*(each.rollout_rows(matrix) for each in model.limits))
        else:
            end, (states, integrals, later) = roll(start)
        objectives, equalities, inequalities = model.finish(end, integrals, free)
        objectives += model.limit_cost(intervals, free)
        # A blow-up that the cost happens not to see is still no solution.
        objectives = jnp.where(jnp.all(jnp.isfinite(end)), objectives, jnp.nan)
        if self.sizes.path.size:
            path = jax.vmap(flow.path, (0, 0, 0, None))(states[:-1], later, intervals, free)
            inequalities = jnp.append(inequalities, path + self.margins)
        return Evaluation(objectives, equalities, jnp.append(inequalities, stability)), states

    def project(self, z: Point) -> Point:
        return self._projected(z, None)

    def reconstruct(self, z: Point, key: PRNGKeyArray) -> Point:
        return self._projected(z, key)

    def _projected(self, z: Point, key: PRNGKeyArray | None) -> Point:
        model, inside = self.model, jnp.clip(z, self.lower, self.upper)
        if not model.limits:
            return inside
        (grid, _, free), (_, values, _) = self.decode(inside), self.decode(z)
        moved, quadrature = values, self.flow.quadrature
        for limit in reversed(model.limits):
            moved = limit.projected(model, self.control, grid, moved, free, quadrature, key)
        if moved is values:
            return inside
        scaled = self.encode(grid, moved, free)[: values.size]
        return jnp.clip(jnp.append(scaled, inside[values.size :]), self.lower, self.upper)

    def seeds(self) -> Float[Array, "count variables"] | None:
        """Points of which a local method should take the best, if the box's middle will not do."""
        return None

    @property
    def spare_knots(self) -> int:
        """How many knots `grid_for` may add."""
        return 0

    def grid_for(self, grid: Grid, trajectory: Trajectory) -> Grid:
        """`grid`, with any knots that it needs to hold one of this Program's trajectories."""
        return grid

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count variables"]:
        """Waves of every frequency and amplitude, from near-constant to bang-bang, and noise.

        Independent random values average out to much the same trajectory, so alone they explore
        very little.
        """
        control, controls = self.control, self.model.control_count
        shape = (count, control.value_count + 5, controls + 1)
        draws = jax.random.uniform(key, (count, shape[1] * shape[2] + self.size))
        plain, draws = draws[:, : self.size], draws[:, self.size :].reshape(shape)
        level, amplitude, phase = (draws[:, row : row + 1, :controls] for row in range(3))
        frequency, roughness, shrinks, shrinkage = (
            draws[:, row : row + 1, controls:] for row in range(4)
        )
        most = max(control.intervals / 2, 1.0)
        cycles = self.model.boundary.sampled_cycles(frequency, most)
        times = control.positions(self.grid)[:, None]
        wave = jnp.cos(2 * jnp.pi * (cycles * times + phase))
        wave += 4 * roughness**4 * (draws[:, 5:, :controls] - 0.5)
        values = level + 0.1 * 40**amplitude * wave
        # Some stay close to zero, in case the bounds are far wider than any useful control.
        zero = jnp.clip(
            Box(*(side[:controls] for side in self.box)).scaled(jnp.zeros(controls)), 0, 1
        )
        values = jnp.where(shrinks < 0.2, zero + 1e-4 ** (shrinkage**2) * (values - zero), values)
        values = jnp.clip(values, 0, 1).reshape(count, -1)
        return jnp.concatenate([values, plain[:, values.shape[1] :]], axis=1)
