"""Find the times of jumps that depend on traced numbers, with their derivatives.

A jump of the time alone happens where a margin `m(t, p)` falls to zero, and so it moves with the
numbers `p` by `-m_p / m_t`. Its time is found within the trace, in room that is set aside before.
"""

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
from .._function import SmoothingMode
from .._timeline import Jumps
from ._scanning import Functions

_AS_WRITTEN = SmoothingMode(as_written=True)
# Each has its own knot, so there is room for only so many. The others remain events.
_MOST_JUMPS = 64
# Each round of the search for a switch narrows it down to one of so many cells.
_CELLS = 256


def jumps_of(functions: Functions, first: Any, last: Any, near: Any) -> Jumps | None:
    """The jumps between two times that are not known beforehand, if there can be any."""
    functions = [(f, rest) for f, rest in functions if f.counts.timed or f.counts.scheduled]
    room = sum(f.code.roles.timed_room for f, _ in functions if f.code is not None)
    if not room:
        return None
    # A trial move of each traced number, which is the same wherever that number is read.
    draw, moves = np.random.default_rng(0), {}
    leaves = jax.tree.leaves(eqx.filter(functions, eqx.is_inexact_array))
    for leaf in leaves:
        moves.setdefault(id(leaf), draw.uniform(1, 2, leaf.shape) * isinstance(leaf, Tracer))
    trial = [np.asarray(moves[id(leaf)], leaf.dtype) for leaf in leaves]
    span = frozen(tuple(jnp.asarray(each, float) for each in (first, last, near)))
    return _located(functions, trial, *span, min(room, _MOST_JUMPS))


@kernel(ONCE)
def _located(
    functions: Functions, trial: list[Array], first: Scalar, last: Scalar, near: Scalar, room: int
) -> Jumps:
    still = frozen(functions)

    def following(begin: Scalar, _: None) -> tuple[Scalar, tuple[Scalar, Scalar, Array]]:
        before, after = _first_switch(still, begin, last + near)
        is_found = _differ(*(_modes(still, "timed", t) for t in (before, after)))
        return jnp.where(is_found, after + 4 * near, last + near), (before, after, is_found)

    befores, times, is_found = jax.lax.scan(following, first - near, length=room)[1]
    numbers, rest = eqx.partition(functions, eqx.is_inexact_array)
    numbers, structure = jax.tree.flatten(numbers)
    is_jump, is_known_jump = _is_jump(still, "timed", 2), _is_jump(still, "scheduled", 1)

    def move(t: Scalar) -> tuple[Scalar, Array]:
        """Zero, with the derivatives of the time of the switch just past `t`. Also whether
        several jumps meet there that could part.
        """

        def margins(t: Scalar, numbers: list[Array]) -> Vector:
            own = eqx.combine(jax.tree.unflatten(structure, numbers), rest)
            pairs = zip(own, held, strict=True)
            return joined(*(f.margins("timed", (t, *r), _AS_WRITTEN, m) for (f, r), m in pairs))

        held = [f.modes("timed", (t, *r), _AS_WRITTEN) for f, r in still]
        values, slopes = jax.jvp(lambda t: margins(t, frozen(numbers)), (t,), (jnp.ones_like(t),))
        ends = (slopes < 0) & (values <= -4 * near * slopes)
        ends &= is_jump | ~jnp.any(ends & is_jump)  # a kink gives way to a jump
        pace = jnp.where(ends, -1 / slopes, 0.0)
        moves = pace * jax.jvp(lambda each: margins(t, each), (frozen(numbers),), (trial,))[1]
        moves, lead = jnp.where(ends, moves, 0.0), jnp.argmax(ends)
        known = (_modes(still, "scheduled", t + side * near) for side in (-4, 4))
        meets_known = _differ(*(is_known_jump * modes for modes in known)) & (moves[lead] != 0)
        apart = jnp.abs(moves - moves[lead]) > by_precision(1e-8, 1e-3) * jnp.abs(moves[lead])
        shift = pace[lead] * margins(t, numbers)[lead]
        return shift - frozen(shift), is_jump[lead] & (jnp.any(ends & apart) | meets_known)

    shifts, is_tied = jax.vmap(move)(befores)
    # Room that is left over holds a time before the start.
    times = jnp.where(is_found, times + shifts, first - (1 + jnp.abs(first)))
    return Jumps(times, is_tied & is_found)


def _first_switch(functions: Functions, begin: Scalar, end: Scalar) -> tuple[Scalar, Scalar]:
    """Neighbouring times between which a mode first changes, if one does."""
    first, end = _modes(functions, "timed", begin), finite_or(end, begin)

    def zoom(_: Any, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        times = (ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _CELLS + 1)).at[-1].set(ends[1])
        differs = jax.vmap(lambda t: _differ(_modes(functions, "timed", t), first))(times[1:])
        cell = jnp.argmax(differs)
        return times[cell], times[cell + 1]

    rounds = int(np.ceil((jnp.finfo(float).nmant + 1) / np.log2(_CELLS)))
    return jax.lax.fori_loop(0, rounds, zoom, (begin, end))


def _modes(functions: Functions, role: str, t: Scalar) -> Vector:
    return joined(*(function.modes(role, (t, *rest), _AS_WRITTEN) for function, rest in functions))


def _differ(first: Vector, second: Vector) -> Bool[Array, ""]:
    return jnp.any(jnp.abs(first - second) > 0)


def _is_jump(functions: Functions, role: str, each: int) -> Bool[Array, " size"]:
    """Which modes belong to jumps, or with two for `each`, which margins."""
    flags = [np.zeros(0, bool)]
    for code in (function.code for function, _ in functions):
        assert code is not None
        for index, shape in zip(getattr(code.roles, role), code.shapes(role), strict=True):
            size = each * np.prod(shape, dtype=int)
            flags.append(np.full(size, code.graph.operations[index].name in JUMPS))
    return jnp.asarray(np.concatenate(flags))
