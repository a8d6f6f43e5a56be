"""Any Optax optimiser as a local method, with `P` the projection onto bounds and resource limits.

    g = metric * (z - P(z - t grad J / metric)) / t    for a small t
    z <- P(z + update(g))

`g` is the projected gradient. Bertsekas, "Nonlinear Programming", 1999.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support._arrays import by_precision, largest, positive_or, select
from ..._support._checks import check_count
from ...transcription._program import Memory, Point, Program
from .._members import Members
from .._method import Method
from .._settings import check_between
from .._state import State
from ._objective import check_projectable, evaluate_with_gradient, is_usable, unevaluated_start


class OptaxMethod(Method):
    """Update with an Optax `optimizer`, then project onto the bounds and resource limits.

    The optimiser sees variables scaled to [0, 1] and a cost of order one. Its gradient has the
    part that pushes against an active limit removed, so it vanishes exactly at a constrained
    optimum, whatever the optimiser does with it. Optimisers with a line search, such as
    `optax.lbfgs()`, get `value`, `grad` and a `value_fn` that projects before it evaluates.

    A problem with other constraints is refused: use `ShiftedPenalty(OptaxMethod(...))`. A point
    with no finite cost or gradient is moved halfway back to the best one. The method stops when
    no entry of the L2 gradient exceeds `tolerance` (default 1e-7, or 1e-3 in 32 bits).
    """

    optimizer: Any
    max_steps: int = 1000
    tolerance: float | None = None

    is_local: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(
                f"`optimizer` must be an Optax optimiser such as optax.adam(0.01), not "
                f"{self.optimizer!r}."
            )
        check_count("max_steps", self.max_steps)
        if self.tolerance is not None:
            check_between("tolerance", self.tolerance, 0)

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        check_projectable(self, program)
        here = unevaluated_start(program, start)
        return State.start(here, evaluations=0, carry=(here.z, self.optimizer.init(here.z)))

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        import optax

        target, inner = state.carry
        memory = state.members.memory
        here, cost, gradient = _reduced(program, target, memory)
        usable = is_usable(cost, gradient)
        memory = jnp.where(usable, here.memory, memory)

        @jax.custom_jvp
        def value_fn(z: Point) -> Float[Array, ""]:
            return _reduced(program, z, memory)[1]

        @value_fn.defjvp
        def _(primals: tuple[Point], tangents: tuple[Point]) -> tuple[Array, Array]:
            _, cost, gradient = _reduced(program, primals[0], memory)
            return cost, gradient @ tangents[0]

        update, updated = optax.with_extra_args_support(self.optimizer).update(
            gradient, inner, here.z, value=cost, grad=gradient, value_fn=value_fn
        )
        updated = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), updated, inner)
        searched = optax.tree_utils.tree_get_all_with_path(updated, "num_linesearch_steps")
        ahead = here.z + jnp.asarray(update)
        moving = usable & jnp.all(jnp.isfinite(ahead))
        tolerance = by_precision(1e-7, 1e-3) if self.tolerance is None else self.tolerance
        stationary = usable & (largest(gradient / program.metric) <= tolerance)
        best = state.best.or_better(here)
        return state.advance(
            select(usable, here, state.members),
            evaluations=1 + sum(count for _, count in searched),
            carry=select(moving, (ahead, updated), ((here.z + best.z) / 2, inner)),
            done=stationary | ~moving & jnp.all(here.z == best.z),
            best=best,
        )


def _reduced(program: Program, z: Point, memory: Memory) -> tuple[Members, Float[Array, ""], Point]:
    """The member at the projection of `z`, its scaled cost, and the gradient's free part."""
    z = program.project(z)
    member, cost, gradient = evaluate_with_gradient(program, z, memory)
    direction = gradient / program.metric
    # A short projected step shows what is blocked without differentiating the projection.
    length = by_precision(1e-5, 1e-3) / positive_or(largest(direction), 1.0)
    allowed = (z - program.project(z - length * direction)) / length
    return member, cost, jnp.where(jnp.isfinite(gradient), allowed * program.metric, jnp.nan)
