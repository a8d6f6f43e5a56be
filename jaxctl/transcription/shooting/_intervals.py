"""Evaluate and differentiate all the intervals of multiple shooting, each to a set accuracy.

The step count n doubles until the error estimate |F_2n - F_n| / (2^p - 1) meets its target, where
F_n is an interval's result and p the method's order. Derivatives are those of the discrete steps.
See Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, 1993.

On a CPU the intervals go in small groups, one after another. A group fits the cache, and has its
own step count, so a hard interval slows only its neighbours and an empty one costs nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Vector, highest
from ...integration._flow import Flow
from ...integration._integrator import Loop
from ...nlp._blocks import grouped, ungrouped
from .._transcription import Resolution

Steps = Float[Array, " groups"]

# A result that is this far from converged at the largest step count counts as no result.
_WORST_ERROR = 3e-3


class Counts(NamedTuple):
    """Each group's steps: for its values, for its Hessian, and to try at the next point."""

    used: Steps
    rough: Steps
    following: Steps


class ShootingIntervals(NamedTuple):
    """`function(flow, inputs[k], data[k])` for each shooting interval `k`.

    With no `resolution`, the flow's own step count is used. `fewest(inputs[k], data[k])` gives the
    steps that a part needs.
    """

    function: Callable[[Flow, Vector, Any], Vector]
    fewest: Callable[[Vector, Any], Float[Array, ""]]
    flow: Flow
    inputs: Float[Array, "intervals inputs"]
    data: Any
    idle: Bool[Array, " intervals"]
    rows: int
    resolution: Resolution | None

    def at(self, steps: Steps) -> Float[Array, "intervals rows"]:
        """The values at given step counts, in a form that either mode can differentiate."""

        def group(inputs: Array, data: Any, steps: Array) -> Array:
            return self._apply(self._flow(steps, "either"), inputs, data).T

        return ungrouped(self._map(group, steps), len(self.inputs))

    def resolved(self, hint: Steps) -> tuple[Float[Array, "intervals rows"], Counts]:
        """The values, and the step counts that they took."""
        if self.resolution is None:
            return self.at(hint), Counts(hint, hint, hint)
        idle = jnp.all(grouped(self.idle), axis=1)
        target_error = self.resolution.target_error / jnp.maximum(jnp.sum(~idle), 1)
        most = jnp.maximum(self.resolution.most_steps // self.flow.samples, 2)
        wanted = Resolution(target_error, self.resolution.fewest_steps, most)

        def group(inputs: Array, data: Any, hint: Array, idle: Array) -> tuple[Array, Counts]:
            return self._double_steps(inputs, data, hint, idle, wanted)

        values, counts = self._map(group, hint, idle)
        return ungrouped(values, len(self.inputs)), counts

    def derivatives(
        self, counts: Counts, weights: Float[Array, "intervals rows"], is_forward: bool
    ) -> tuple[Float[Array, "intervals rows inputs"], Float[Array, "intervals inputs inputs"]]:
        """Each interval's Jacobian, and the Hessian of its rows' weighted sum."""
        count = self.inputs.shape[1]

        def group(inputs: Array, data: Any, steps: Counts, weights: Array) -> tuple[Array, Array]:
            directions = jnp.broadcast_to(jnp.eye(count)[..., None], (count, *inputs.shape))
            flow = self._flow(steps.rough, "forward" if is_forward else "reverse")

            def jacobian(flow: Flow, inputs: Array) -> Array:
                return jvp_all(lambda each: self._apply(flow, each, data), inputs, directions)[1]

            def first_order(inputs: Array) -> Array:
                if is_forward:
                    return jacobian(flow, inputs)
                return jax.vjp(lambda each: self._apply(flow, each, data), inputs)[1](weights.T)[0]

            jacobians = jacobian(self._flow(steps.used, "forward"), inputs)
            second = jvp_all(first_order, inputs, directions)[1]
            hessians = jnp.sum(second * weights.T, axis=2) if second.ndim == 4 else second
            return jacobians.transpose(2, 1, 0), hessians.transpose(2, 0, 1)

        jacobians, hessians = self._map(group, counts, grouped(weights))
        return ungrouped(jacobians, len(self.inputs)), ungrouped(hessians, len(self.inputs))

    def _double_steps(
        self, inputs: Array, data: Any, hint: Array, idle: Array, wanted: Resolution
    ) -> tuple[Array, Counts]:
        """Double the step count until two results in a row agree."""
        stepper = self.flow.stepper
        # At an equilibrium an unstable step has no error, but its derivatives blow up.
        fewest = jnp.nan_to_num(jnp.max(jax.vmap(self.fewest, (1, 0))(inputs, data)))
        fewest = jnp.maximum(2 ** jnp.ceil(jnp.log2(fewest)), wanted.fewest_steps / 2)
        # A line search's trial point may be far off, so it gets at most four times the last count.
        limit = jnp.where(
            hint > 0, jnp.minimum(4 * hint, wanted.most_steps), wanted.most_steps
        ).astype(int)
        first = jnp.clip(jnp.maximum(hint / 2, jnp.ceil(fewest)), 1, limit // 2).astype(int)

        def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps, coarse, _ = carry
            fine = self._apply(self._flow(steps, "forward"), inputs, data)
            change = jnp.abs(fine - coarse) / jnp.maximum(1.0, jnp.abs(fine))
            error = highest(jnp.sum(change, axis=1)) / (2**stepper.order - 1)
            return (
                2 * steps,
                fine,
                jnp.where(idle, 0.0, jnp.where(jnp.isnan(error), jnp.inf, error)),
            )

        unknown = jnp.full((self.rows, inputs.shape[1]), jnp.nan, float)
        steps, values, error = jax.lax.while_loop(
            lambda carry: (carry[2] > wanted.target_error) & (carry[0] <= limit),
            double,
            (jnp.where(idle, 0, first), unknown, jnp.full((), jnp.inf, float)),
        )
        used = (steps // 2).astype(float)
        following = jnp.where(
            error * 2 ** (stepper.order + 2) < wanted.target_error, used / 2, used
        )
        trusted = error <= jnp.maximum(wanted.target_error, _WORST_ERROR)
        # A Hessian costs far more than a Jacobian, and may be far less accurate.
        slack = jnp.minimum(1e4 * wanted.target_error, _WORST_ERROR) / error
        most, stable = (1, 1) if stepper.is_implicit else (3, jnp.maximum(2 * fewest, 1))
        halvings = jnp.clip(jnp.floor(jnp.log2(slack) / stepper.order), 0, most)
        rough = jnp.minimum(used, jnp.maximum(jnp.ceil(used / 2**halvings), stable))
        if self.flow.model.has_kinked_dynamics:  # Other steps would meet other kinks.
            rough = used
        return jnp.where(trusted, values, jnp.nan).T, Counts(used, rough, jnp.maximum(following, 2))

    def _flow(self, steps: Array, loop: Loop) -> Flow:
        if self.resolution is None:
            return self.flow
        return self.flow.with_steps(steps.astype(int), loop)

    def _apply(
        self, flow: Flow, inputs: Float[Array, "inputs intervals"], data: Any
    ) -> Float[Array, "rows intervals"]:
        # The intervals are on the last axis, so that derivatives vectorise along them.
        return jax.vmap(lambda *each: self.function(flow, *each), (1, 0), 1)(inputs, data)

    def _map(self, group: Callable[..., Any], *per_group: Any) -> Any:
        inputs = grouped(self.inputs).transpose(0, 2, 1)
        return jax.lax.map(
            lambda each: group(*each), (inputs, jax.tree.map(grouped, self.data), *per_group)
        )


def jvp_all(function: Callable[[Array], Any], point: Array, directions: Array) -> tuple[Any, Any]:
    """The function's value, and its derivative along each of `directions`."""
    return jax.vmap(
        lambda direction: jax.jvp(function, (point,), (direction,)), out_axes=(None, 0)
    )(directions)
