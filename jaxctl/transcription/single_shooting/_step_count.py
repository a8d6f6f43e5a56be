"""Double the steps of some trial controls until enough of their trajectories stop changing.

A trial is resolved at n steps if every state has

    max_k |x_2n(t_k) - x_n(t_k)| <= atol + rtol max_k |x_2n(t_k)|.

This is step doubling. See Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I,
1993.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._support._arrays import Scalar, finite_or, largest, select

States = Float[Array, "members knots states"]

# The horizon takes at most this many steps.
_MOST_TOTAL_STEPS = 4096
# This limit holds instead while few trials are resolved, but most nearly are.
_MOST_IF_CONVERGING = 65536
# Past this many steps only gross errors justify more, since a kink in the control slows
# convergence.
_AMPLE_TOTAL_STEPS = 512
_GROSS_ERROR = 1e-3
# Some controls blow up at any step count, so it is enough to resolve this share of them.
_ENOUGH = 0.8
# Short of that, a higher count is chosen only if it resolves this much more of them.
_WORTH_DOUBLING = 0.15
# A state is hidden between the knots if most detuned trials find it this many times larger than the
# others do. A few would not be enough, since they may merely have blown up.
_HIDDEN = 30


class StepChoice(NamedTuple):
    """A step count, the share of members that it resolves, and their states where they are sound.

    It `is_fragile` if any member is far off.
    """

    steps: Int[Array, ""]
    resolved: Scalar
    states: States
    is_fragile: Bool[Array, ""]


class Trials(NamedTuple):
    """`roll(steps)` gives the members' states, and `has_left` the knots that break a state's limit.

    Those past the first `members` are detuned to reveal aliasing. The horizon has `parts` parts.
    """

    roll: Callable[[Any], States]
    has_left: Callable[[States], Bool[Array, "members knots"]]
    members: int
    parts: int

    def hidden(self, states: States) -> Float[Array, " states"]:
        peaks = finite_or(largest(states, 1), 0.0)
        tuned, detuned = jnp.max(peaks[: self.members], 0), jnp.median(peaks[self.members :], 0)
        return jnp.where(detuned > _HIDDEN * tuned, detuned, 0.0)

    def choose_steps(
        self, first: Int[Array, ""], tolerances: tuple[Any, Any], shape: tuple
    ) -> StepChoice:
        """Double the step count from `first`, and choose the least that resolves enough trials.

        If few are resolved throughout, it is enough to resolve them until they break a state's
        limit. No solution lies beyond that, and a model is often stiff only there, as below ground
        level.
        """

        def double(carry: tuple) -> tuple:
            steps, coarse, _, chosen, within = carry
            fine = self.roll(steps)
            is_ample, sound = steps * self.parts > _AMPLE_TOTAL_STEPS, self._sound(coarse, fine)

            def errors(counts: Any) -> tuple[Array, Array, Array]:
                parts = (jnp.where(counts, each, 0.0) for each in (fine - coarse, fine))
                error, size = (largest(each[: self.members], 1) for each in parts)
                size = jnp.maximum(size, self.hidden(fine))
                allowed = tolerances[0] * size + tolerances[1]
                return error, size, jnp.maximum(allowed, is_ample * _GROSS_ERROR * size)

            error, size, allowed = errors(True)
            choice = StepChoice(
                steps // 2, _share(error, allowed), sound, _share(error, _GROSS_ERROR * size) < 1
            )
            is_better = (choice.resolved > chosen.resolved + _WORTH_DOUBLING) | (
                choice.resolved >= _ENOUGH
            )
            is_better |= (chosen.resolved == 0) & (choice.resolved > 0)
            chosen = select(is_better, choice, chosen)
            chosen = chosen._replace(states=jnp.where(chosen.resolved > 0, chosen.states, sound))
            is_inside = jnp.cumsum(self.has_left(fine).at[:, :2].set(False), axis=1) == 0
            inner = choice._replace(resolved=_share(*errors(is_inside[..., None])[::2]))
            within = select(within.resolved < _ENOUGH, inner, within)
            return 2 * steps, fine, _share(error, size / 2) >= _ENOUGH, chosen, within

        def unfinished(carry: tuple) -> Array:
            steps, _, is_converging, chosen, _ = carry
            is_hopeful = is_converging & (chosen.resolved < 0.5)
            total = jnp.where(is_hopeful, _MOST_IF_CONVERGING, _MOST_TOTAL_STEPS)
            return (chosen.resolved < _ENOUGH) & (
                steps <= jnp.maximum(total // self.parts, 4 * first)
            )

        unknown, no = jnp.full(shape, jnp.nan, float), jnp.zeros((), bool)
        nothing = StepChoice(4 * first, jnp.zeros(()), unknown, ~no)
        *_, chosen, within = jax.lax.while_loop(
            unfinished, double, (first, unknown, no, nothing, nothing)
        )
        is_poor = (chosen.resolved < 0.5) | (chosen.steps > 8 * within.steps)
        within = within._replace(steps=2 * within.steps, states=chosen.states, is_fragile=~no)
        return select(is_poor & (within.resolved >= _ENOUGH), within, chosen)

    def _sound(self, coarse: States, fine: States) -> States:
        """NaN from where the integration breaks down, since such states say nothing of scale."""
        so_far = jax.lax.cummax(jnp.minimum(jnp.abs(coarse), jnp.abs(fine)), axis=1)
        is_close = jnp.abs(fine - coarse) <= jnp.maximum(so_far, self.hidden(fine))
        is_off = 2 * jnp.sum(~is_close, axis=2) >= fine.shape[2]
        is_close &= (jnp.cumsum(is_off, axis=1) == 0)[..., None]
        is_close |= jnp.all(largest(fine - coarse, 1) <= largest(coarse, 1), axis=1)[:, None, None]
        return jnp.where(is_close, fine, jnp.nan)


def _share(error: Array, allowed: Array) -> Scalar:
    return jnp.mean(jnp.all(error <= allowed, axis=1), dtype=float)
