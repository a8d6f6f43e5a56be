"""Project a control's values v onto limits on its mean and mean square.

    minimise    mean (u - v)^2
    subject to  lower <= u <= upper,  mean u = or <= c_1,  mean u^2 = or <= c_2.

This is solved through its two multipliers. See Boyd and Vandenberghe, Convex Optimization, 2004.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ...._support._arrays import Scalar
from ....problems.limits._resources import MeanControl

Column = Float[Array, " values"]
# The mean of one control's power, as a function of its values.
Mean = Callable[[Column, int], Scalar]

_MOST_ITERATIONS = 200


def project(
    values: Column, lower: Scalar, upper: Scalar, limits: Sequence[MeanControl], mean: Mean
) -> Column:
    """The nearest values, in the L2 norm, that meet one control's bounds and `limits`.

    Given the multipliers, the stages separate: each is `clip((v - a) / (1 + 2 b))`, where `a`
    is the mean's multiplier and `b` the mean square's. Each is the root of a monotone residual.
    A limit out of reach gives the values that come nearest to it.
    """
    size = jnp.max(jnp.abs(values)) + jnp.sum(
        jnp.nan_to_num(jnp.abs(jnp.stack([lower, upper])), posinf=0)
    )
    size += sum(jnp.abs(each.level) ** (1 / each.power) for each in limits)

    def meet(power: int, moved: Callable[[Scalar], Column], reach: Any) -> Column:
        own = [each for each in limits if each.power == power]
        if not own:
            return moved(jnp.zeros(()))
        exact = any(each.equals is not None for each in own)
        level = jnp.min(jnp.asarray([each.level for each in own]))
        tolerance = 4 * jnp.finfo(values.dtype).eps * size**power
        multiplier = _root(
            lambda multiplier: mean(moved(multiplier), power) - level, reach, exact, tolerance
        )
        return moved(multiplier)

    def with_gain(log_divisor: Scalar) -> Column:
        # The gain is 1 / (1 + 2 b); its logarithm spans every b above -1/2.
        scaled = jnp.exp(-log_divisor) * values
        reach = 2 * (size + jnp.max(jnp.abs(scaled)))
        return meet(1, lambda shift: jnp.clip(scaled - shift, lower, upper), reach)

    return meet(2, with_gain, 16.0)


def _root(
    residual: Callable[[Scalar], Scalar], reach: Any, signed: bool, tolerance: Scalar
) -> Scalar:
    """The root of a falling function in `[-reach, reach]`, or the least at or above 0.

    Newton's method lands on it exactly once it finds the right linear segment; bisection keeps
    it within the bracket until then.
    """

    def iterate(search: tuple[Any, ...]) -> tuple[Any, ...]:
        low, high, point, _, count = search
        value, slope = jax.jvp(residual, (point,), (jnp.ones_like(point),))
        low, high = jnp.where(value > 0, point, low), jnp.where(value > 0, high, point)
        newton = point - value / slope
        following = jnp.where((newton > low) & (newton < high), newton, (low + high) / 2)
        exhausted = high - low <= jnp.finfo(point.dtype).eps * reach
        done = (jnp.abs(value) <= tolerance) | exhausted | jnp.isnan(value)
        return low, high, jnp.where(done, point, following), done, count + 1

    zero = jnp.zeros(())
    first = (zero - reach if signed else zero, zero + reach, zero, jnp.zeros((), bool), 0)
    return jax.lax.while_loop(lambda s: ~s[3] & (s[4] < _MOST_ITERATIONS), iterate, first)[2]


def reconstruct(
    values: Column,
    weights: Column,
    lower: Scalar,
    upper: Scalar,
    limit: MeanControl,
    key: PRNGKeyArray,
) -> Column:
    """Visit the stages in random order, and let each absorb what it can of the limit's excess."""
    use = values**limit.power
    excess = weights @ use - limit.level
    excess = excess if limit.equals is not None else jnp.maximum(excess, 0.0)
    least, most = lower, upper
    if limit.power == 2:
        least, most = jnp.clip(0.0, lower, upper) ** 2, jnp.where(values < 0, lower, upper) ** 2
    room = jnp.minimum(weights * jnp.where(excess > 0, use - least, most - use), jnp.abs(excess))
    turn = jax.random.uniform(key, values.shape)
    earlier = jnp.sum(jnp.where(turn < turn[:, None], room, 0.0), axis=1)
    use -= jnp.sign(excess) * jnp.clip(jnp.abs(excess) - earlier, 0.0, room) / weights
    if limit.power == 1:
        return use
    return jnp.where(values < 0, -1.0, 1.0) * jnp.sqrt(jnp.maximum(use, 0.0))
