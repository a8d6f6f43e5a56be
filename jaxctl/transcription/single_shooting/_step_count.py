"""Double the steps of some trial controls until enough of their trajectories stop changing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._support._arrays import Scalar, finite_or, largest, select

States = Float[Array, "members knots states"]

# Over the horizon. The second limit holds while few controls are resolved but most are nearly so.
_MOST_TOTAL_STEPS, _MOST_IF_CLOSING = 4096, 65536
# Past this many steps, only gross errors are worth more: a kink in the control slows convergence.
_AMPLE_TOTAL_STEPS = 512
_GROSS_ERROR = 1e-3
# Some controls blow up at any step count. So this share resolved is enough, and twice the steps
# must resolve this much more.
_ENOUGH, _WORTH_DOUBLING = 0.8, 0.15
# A state that most off-beat members find so many times larger than the others do is hidden. A few
# may merely have blown up.
_HIDDEN = 30


class Rung(NamedTuple):
    """A step count, the share of members that it resolves, and their states where they are sound.

    It `is_fragile` if any member is far off.
    """

    steps: Int[Array, ""]
    resolved: Scalar
    states: States
    is_fragile: Bool[Array, ""]


class Trials(NamedTuple):
    """`roll(steps)` gives the members' states, and `has_left` the knots that break a state's limit.

    Those past the first `members` run off the beat of the knots. The horizon has so many `parts`.
    """

    roll: Callable[[Any], States]
    has_left: Callable[[States], Bool[Array, "members knots"]]
    members: int
    parts: int

    def hidden(self, states: States) -> Float[Array, " states"]:
        peaks = finite_or(largest(states, 1), 0.0)
        on_beat, off_beat = jnp.max(peaks[: self.members], 0), jnp.median(peaks[self.members :], 0)
        return jnp.where(off_beat > _HIDDEN * on_beat, off_beat, 0.0)

    def climb(self, first: Int[Array, ""], tolerances: tuple[Any, Any], shape: tuple) -> Rung:
        """Where few controls are resolved throughout, it will do to resolve them within limits.

        No answer lies beyond those, and a model is often stiff there alone, as underground.
        """

        def double(ladder: tuple) -> tuple:
            steps, coarse, _, chosen, within = ladder
            fine = self.roll(steps)
            is_ample, sound = steps * self.parts > _AMPLE_TOTAL_STEPS, self._sound(coarse, fine)

            def errors(counts: Any) -> tuple[Array, Array, Array]:
                parts = (jnp.where(counts, each, 0.0) for each in (fine - coarse, fine))
                error, size = (largest(each[: self.members], 1) for each in parts)
                size = jnp.maximum(size, self.hidden(fine))
                allowed = tolerances[0] * size + tolerances[1]
                return error, size, jnp.maximum(allowed, is_ample * _GROSS_ERROR * size)

            error, size, allowed = errors(True)
            rung = Rung(
                steps // 2, _share(error, allowed), sound, _share(error, _GROSS_ERROR * size) < 1
            )
            is_better = (rung.resolved > chosen.resolved + _WORTH_DOUBLING) | (
                rung.resolved >= _ENOUGH
            )
            is_better |= (chosen.resolved == 0) & (rung.resolved > 0)
            chosen = select(is_better, rung, chosen)
            chosen = chosen._replace(states=jnp.where(chosen.resolved > 0, chosen.states, sound))
            is_inside = jnp.cumsum(self.has_left(fine).at[:, :2].set(False), axis=1) == 0
            inner = rung._replace(resolved=_share(*errors(is_inside[..., None])[::2]))
            within = select(within.resolved < _ENOUGH, inner, within)
            return 2 * steps, fine, _share(error, size / 2) >= _ENOUGH, chosen, within

        def unfinished(ladder: tuple) -> Array:
            steps, _, is_closing, chosen, _ = ladder
            is_hopeful = is_closing & (chosen.resolved < 0.5)
            total = jnp.where(is_hopeful, _MOST_IF_CLOSING, _MOST_TOTAL_STEPS)
            return (chosen.resolved < _ENOUGH) & (
                steps <= jnp.maximum(total // self.parts, 4 * first)
            )

        unknown, no = jnp.full(shape, jnp.nan, float), jnp.zeros((), bool)
        nothing = Rung(4 * first, jnp.zeros(()), unknown, ~no)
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
