"""Tell the orbits that `state_guess` points to from those that the plant can never reach.

A concentration cannot fall through zero, yet its equation often has periodic solutions on the
far side, with costs that no real operation matches. Newton's method finds those just as readily.

So a state keeps the sign s_i of its guess if s_i f_i(t, x, u) >= 0 at random probes with x_i = 0.
That samples Nagumo's condition for an invariant set. See Blanchini, "Set invariance in control",
1999.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._support._arrays import Vector
from .._equations import Instant

if TYPE_CHECKING:
    from .._dynamic import DynamicModel


_PROBES = 128
# A state may pass zero by this share of its scale, so that an orbit at zero itself is accepted.
LEEWAY = 1e-2


def kept_signs(
    model: "DynamicModel", box: tuple[Vector, Vector], scale: Vector, key: PRNGKeyArray
) -> Vector:
    """The guess's sign for each state that no probe drives through zero, and else 0.

    `box` is the offset and the width of the controls, and then of the free values.
    """
    count = model.state_count
    draws = jax.random.uniform(key, (_PROBES, 2 * count + 1 + box[0].size))
    sizes, sides, time, inputs = jnp.split(draws, [count, 2 * count, 2 * count + 1], axis=1)
    inputs = box[0] + box[1] * jnp.clip(2 * inputs - 0.5, 0, 1)

    def at_zero(x: Vector, time: Array, inputs: Array) -> Vector:
        u, free = jnp.split(inputs, [model.control_count])
        now = Instant(
            jnp.zeros((), int), model.start_time + time[0] * model.horizon(free), x, u, free
        )
        rates = jax.vmap(lambda x: model.rates(now._replace(x=x))[0])
        return jnp.diagonal(rates(x * (1 - jnp.eye(count))))

    def narrow(_: int, signs: Vector) -> Vector:
        side = jnp.where(signs == 0, jnp.sign(sides - 0.5), signs)
        rates = jax.vmap(at_zero)(side * scale * 1e3 ** (2 * sizes - 1), time, inputs)
        return jnp.where(jnp.any(signs * rates < 0, axis=0), 0.0, signs)

    return jax.lax.fori_loop(0, count, narrow, jnp.sign(jnp.asarray(model.start)))


def has_strayed(
    states: Float[Array, "*times states"], signs: Vector, scale: Vector
) -> Bool[Array, ""]:
    return jnp.any(signs * states < -LEEWAY * scale)
