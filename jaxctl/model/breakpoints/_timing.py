"""Find the times of jumps that depend on traced numbers, with their derivatives.

A jump that depends on time and on numbers `p` happens where a margin m(t, p) falls to zero. By the
implicit function theorem,

    dt/dp = -(dm/dp) / (dm/dt).

The times are found within the trace, in an array whose size is fixed beforehand.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._internals._tracers import Tracer
from ..._support._arrays import Scalar, Vector, by_precision, finite_or, frozen, joined
from ...compiling._stage import ONCE, kernel
from ...tracing.nonsmooth._switches import JUMPS
from .._function import Function, SmoothingMode
from .._timeline import Jumps
from ._scanning import Functions

_AS_WRITTEN = SmoothingMode(as_written=True)
# Each jump gets its own knot, so their number is limited. The others remain events.
_MOST_JUMPS = 64
# Each round of the search narrows a switch down to one of so many cells.
_CELLS = 256


def expected_jumps(functions: Sequence[Function]) -> int:
    return sum(f.code.roles.timed_room for f in functions if f.code is not None)


def jumps_of(functions: Functions, first: Any, last: Any, near: Any) -> Jumps | None:
    """The jumps between `first` and `last` whose times are traced, if there can be any."""
    functions = [(f, rest) for f, rest in functions if f.counts.timed or f.counts.scheduled]
    capacity = expected_jumps([function for function, _ in functions])
    if not capacity:
        return None
    # Each traced number gets a random perturbation, which is the same wherever it is read.
    draw, moves = np.random.default_rng(0), {}
    leaves = jax.tree.leaves(eqx.filter(functions, eqx.is_inexact_array))
    for leaf in leaves:
        moves.setdefault(id(leaf), draw.uniform(1, 2, leaf.shape) * isinstance(leaf, Tracer))
    perturbation = [np.asarray(moves[id(leaf)], leaf.dtype) for leaf in leaves]
    span = frozen(tuple(jnp.asarray(each, float) for each in (first, last, near)))
    return _located(functions, perturbation, *span, min(capacity, _MOST_JUMPS))


@kernel(ONCE)
def _located(
    functions: Functions,
    perturbation: list[Array],
    first: Scalar,
    last: Scalar,
    near: Scalar,
    capacity: int,
) -> Jumps:
    constant = frozen(functions)

    def following(begin: Scalar, _: None) -> tuple[Scalar, tuple[Scalar, Scalar, Array]]:
        before, after = jax.lax.cond(
            begin < last + near,
            lambda: _first_switch(constant, begin, last + near),
            lambda: (begin, begin),
        )
        is_found = _differ(*(_modes(constant, "timed", t) for t in (before, after)))
        return jnp.where(is_found, after + 4 * near, last + near), (before, after, is_found)

    befores, times, is_found = jax.lax.scan(following, first - near, length=capacity)[1]
    numbers, rest = eqx.partition(functions, eqx.is_inexact_array)
    numbers, structure = jax.tree.flatten(numbers)
    is_jump, is_known_jump = _is_jump(constant, "timed", 2), _is_jump(constant, "scheduled", 1)

    def time_shift(t: Scalar) -> tuple[Scalar, Array]:
        """A zero that carries the derivatives of the time of the switch just after `t`.

        Also returns whether several jumps coincide there that a perturbation would separate.
        """

        def margins(t: Scalar, numbers: list[Array]) -> Vector:
            own = eqx.combine(jax.tree.unflatten(structure, numbers), rest)
            pairs = zip(own, held, strict=True)
            return joined(*(f.margins("timed", (t, *r), _AS_WRITTEN, m) for (f, r), m in pairs))

        held = [f.modes("timed", (t, *r), _AS_WRITTEN) for f, r in constant]
        values, slopes = jax.jvp(lambda t: margins(t, frozen(numbers)), (t,), (jnp.ones_like(t),))
        ends = (slopes < 0) & (values <= -4 * near * slopes)
        ends &= is_jump | ~jnp.any(ends & is_jump)  # A jump takes precedence over a kink.
        time_per_margin = jnp.where(ends, -1 / slopes, 0.0)
        moves = (
            time_per_margin
            * jax.jvp(lambda each: margins(t, each), (frozen(numbers),), (perturbation,))[1]
        )
        moves, lead = jnp.where(ends, moves, 0.0), jnp.argmax(ends)
        known = (_modes(constant, "scheduled", t + side * near) for side in (-4, 4))
        meets_known = _differ(*(is_known_jump * modes for modes in known)) & (moves[lead] != 0)
        apart = jnp.abs(moves - moves[lead]) > by_precision(1e-8, 1e-3) * jnp.abs(moves[lead])
        shift = time_per_margin[lead] * margins(t, numbers)[lead]
        return shift - frozen(shift), is_jump[lead] & (jnp.any(ends & apart) | meets_known)

    shifts, is_tied = jax.vmap(time_shift)(befores)
    # Unused entries hold a time before the start.
    times = jnp.where(is_found, times + shifts, first - (1 + jnp.abs(first)))
    return Jumps(times, is_tied & is_found)


def _first_switch(functions: Functions, begin: Scalar, end: Scalar) -> tuple[Scalar, Scalar]:
    """Neighbouring times between which a mode first changes, if one does."""
    first, end = _modes(functions, "timed", begin), finite_or(end, begin)

    def narrow(_: Any, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        times = (ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _CELLS + 1)).at[-1].set(ends[1])
        differs = jax.vmap(lambda t: _differ(_modes(functions, "timed", t), first))(times[1:])
        cell = jnp.argmax(differs)
        return times[cell], times[cell + 1]

    rounds = int(np.ceil((jnp.finfo(float).nmant + 1) / np.log2(_CELLS)))
    return jax.lax.fori_loop(0, rounds, narrow, (begin, end))


def _modes(functions: Functions, role: str, t: Scalar) -> Vector:
    return joined(*(function.modes(role, (t, *rest), _AS_WRITTEN) for function, rest in functions))


def _differ(first: Vector, second: Vector) -> Bool[Array, ""]:
    return jnp.any(jnp.abs(first - second) > 0)


def _is_jump(functions: Functions, role: str, each: int) -> Bool[Array, " size"]:
    """Which modes belong to jumps, or, if `each` is 2, which margins do."""
    flags = [np.zeros(0, bool)]
    for code in (function.code for function, _ in functions):
        assert code is not None
        for index, shape in zip(getattr(code.roles, role), code.shapes(role), strict=True):
            size = each * np.prod(shape, dtype=int)
            flags.append(np.full(size, code.graph.operations[index].name in JUMPS))
    return jnp.asarray(np.concatenate(flags))
