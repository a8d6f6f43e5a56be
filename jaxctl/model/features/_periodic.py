"""A periodic boundary: x(T) = x(0), and the cost is a function of the means over the period.

Single shooting solves x(T; x_0) = x_0 for each control by Newton's method. For Newton methods x_0
is a global variable, and that equation is a row. See Gilbert, "Optimal periodic control: a general
theory of necessary conditions", 1977.
"""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._support._arrays import Vector, by_precision, frozen
from ..._support._tolerances import tolerances
from ...controls._signal import Signal
from .._checks import Group, linear_allowance, timeless
from .._feature import Use
from .._model import Evaluation
from ._algebraic import branch_closure
from ._boundary import Boundary, Rollout
from ._orbit import find_orbit, implicitly
from ._signs import has_strayed, kept_signs

if TYPE_CHECKING:
    from .._dynamic import DynamicModel


class Periodic(Boundary):
    """The boundary condition x(T) = x(0).

    A cycle has no target for a straight-line start. Its steady state has a wide basin, and its
    bang-bang patterns have nearly equal costs, so starts that agree prove little.
    """

    state_count: int = eqx.field(static=True)

    name: ClassVar[str] = "a PeriodicProblem"
    rules_out: ClassVar[Use] = Use.STRAIGHT_STARTS | Use.EARLY_AGREEMENT
    start_keyword: ClassVar[str] = "state_guess"
    time_keyword: ClassVar[str] = "period"
    reads_final_state: ClassVar[bool] = False

    @property
    def variable_count(self) -> int:
        return self.state_count

    def extended(self, signal: Signal) -> Signal:
        return dataclasses.replace(signal, is_periodic=True)

    def rotated(self, moved: Any, places: Any) -> Any:
        return moved

    def ending_inputs(
        self, model: "DynamicModel", x: Vector, integrals: Vector, free: Vector
    ) -> tuple:
        return (integrals / model.horizon(free),)

    def integral_weight(self, horizon: Any) -> Any:
        return horizon

    def start(self, model: "DynamicModel", free: Vector, found: Any, scale: Any = None) -> Vector:
        return found

    def known_start(self, model: "DynamicModel") -> None:
        return None

    @property
    def rollouts(self) -> int:
        """Finding an orbit takes a few Newton steps, each with a derivative for every state."""
        return 2 + 2 * self.state_count

    def first_memory(self, model: "DynamicModel") -> Vector:
        return model.start

    def kept_signs(
        self, model: "DynamicModel", box: tuple[Vector, Vector], scale: Vector, key: PRNGKeyArray
    ) -> Vector:
        return kept_signs(model, box, scale, key)

    def sampled_cycles(self, draws: Array, most: float) -> Array:
        return jnp.clip(jnp.floor((1.5 * most) ** (1.6 * draws - 0.6)), 1, int(most))

    def evaluate(
        self, model: "DynamicModel", rollout: Rollout, memory: Vector
    ) -> tuple[Evaluation, Vector]:
        """The memory is the orbit's start. A control with no orbit, or with one on the wrong side
        of the signs, has an infinite cost.
        """
        # The last Newton step is taken unchecked, and squares these errors.
        tolerance, iterations = (1e-3, 8) if rollout.is_rough else (by_precision(1e-6, 1e-3), 25)
        guess, scale = frozen((memory, rollout.scale))
        start, found = find_orbit(rollout.advance_frozen, guess, scale, tolerance, iterations)
        found &= ~has_strayed(start, rollout.signs, rollout.scale)
        if rollout.is_differentiable:
            start = implicitly(rollout.advance, start, rollout.scale)
        values = rollout.outputs(start)
        values = values._replace(objectives=jnp.where(found, values.objectives, jnp.inf))
        usable = jnp.all(jnp.isfinite(values.objectives))
        return values, jnp.where(usable, jax.lax.stop_gradient(start), self.first_memory(model))

    def idle_at_start(self, model: "DynamicModel", steerable: Vector) -> Any:
        """A bound on the state holds at the start if it holds at the end."""
        return model.bounds_differential_state

    def closure_rows(self, last: Vector, start: Vector) -> Vector:
        return last - start

    def checks(
        self, model: "DynamicModel", first: Any, states: Array, arrival: Vector, scale: Vector
    ) -> list[Group]:
        count, labels = self.state_count, model.state_layout.labels
        # A state that only drifts misses by all of its travel, however large it has been made.
        travel = jnp.sum(jnp.abs(jnp.diff(states[..., :count], axis=1)), axis=(0, 1))
        allowed = jnp.minimum(linear_allowance(scale), 1e-2 * travel + tolerances().gap * scale)
        closure = timeless(jnp.abs(arrival - first.x[:count]), allowed)
        is_closed = jnp.all(closure.excess <= closure.allowed)
        return [(labels[:count], closure), *branch_closure(model, first, states, is_closed)]

    def result_fields(self, integrals: Vector, horizon: Any) -> dict[str, Any]:
        return {"averages": integrals / horizon}
