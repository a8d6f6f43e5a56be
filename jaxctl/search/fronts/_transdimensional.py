"""The trans-dimensional search: a global stage on few control parameters, a local one on many.

    in sequence    evolve z on J(E z),  then descend from E z
    embedded       evolve z on J(L(E z + d)),  with d <- L(E z + d) - E z

`E` resamples a coarse control in the fine class, and `L` takes a few local steps. Children inherit
the correction `d`.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support._arrays import select
from ..._support._checks import check_count
from ...compiling._stage import ONCE, algebra
from ...controls._classes import Control, CubicSpline
from ...controls._signal import Signal
from ...methods._members import Members
from ...methods._method import Method
from ...methods._settings import check_kind
from ...methods._state import State
from ...methods.gradient._feasible_directions import FeasibleDirections
from ...model._model import Evaluation
from ...transcription._program import Memory, Point, Program
from ...transcription.single_shooting._program import SingleShooting


class TransDimensional(eqx.Module):
    """For `pareto`: evolve controls of the class `global_control`, refine them in a richer one.

    The richer class is `pareto`'s `control`, which gives the (p/s) model. With no `control` it is
    a broken line whose grid doubles until the costs settle, which gives the (p/infinity) model.
    `global_method` defaults to `ConeEvolution`.

    The stages run in sequence. With `embedded_steps`, every member of every generation also takes
    that many local steps before it is judged.

    Reading: in the embedded form a member's genes stay in `global_control`. It carries what the
    local steps added to them, and its children start from that.
    """

    global_method: Method | None = None
    local_method: Method = eqx.field(default_factory=FeasibleDirections)
    global_control: Control = eqx.field(default_factory=lambda: CubicSpline(3))
    embedded_steps: int = 0

    def __check_init__(self) -> None:
        if self.global_method is not None:
            check_kind("global_method", self.global_method, Method)
        check_kind("local_method", self.local_method, Method)
        check_kind("global_control", self.global_control, Control)
        check_count("embedded_steps", self.embedded_steps, least=0)
        if self.embedded_steps and self.local_method._is_newton:
            raise ValueError(
                "`embedded_steps` needs a `local_method` that takes several objectives, such as "
                "FeasibleDirections or TopkisVeinott."
            )


def carried(source: Any, target: Any, z: Point) -> Point:
    """A point of one Program in the variables of another, whose control may differ."""
    if not isinstance(source, SingleShooting):
        return z
    (grid, values, free), control = source.decode(z), target.control
    lower, upper = map(jnp.asarray, source.model.control_bounds)
    signal = Signal(grid, source.control.coefficients(values), lower, upper)
    grid = target.grid
    samples = jnp.asarray(signal(control.positions(grid)))
    return target.project(target.encode(grid, control.from_samples(samples), free))


@algebra(ONCE)
def carried_members(source: Program, target: Program, members: Members) -> Members:
    """The members as points of `target`. They keep the costs that they had."""
    if isinstance(source, Embedded):
        z, memory = jax.vmap(source.improved)(members.z, members.memory)
        return dataclasses.replace(members, z=z, memory=memory)
    return dataclasses.replace(members, z=jax.vmap(lambda z: carried(source, target, z))(members.z))


class Embedded(Program):
    """The variables of `coarse`, judged after `steps` steps of `method` on `fine`.

    The memory holds what those steps added to the point, then the memory of `fine`.
    """

    coarse: Program
    fine: Program
    method: Method
    steps: int

    @property
    def lower(self) -> Point:
        return self.coarse.lower

    @property
    def upper(self) -> Point:
        return self.coarse.upper

    @property
    def scales(self) -> Evaluation:
        return self.fine.scales

    def project(self, z: Point) -> Point:
        return self.coarse.project(z)

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count variables"]:
        return self.coarse.sample(key, count)

    def initial_memory(self) -> Memory:
        return jnp.append(jnp.zeros(self.fine.size), self.fine.initial_memory())

    def improved(self, z: Point, memory: Memory) -> tuple[Point, Memory]:
        """The point of `fine` that a member stands for, and its memory there."""
        correction, memory = jnp.split(memory, [self.fine.size])
        return carried(self.coarse, self.fine, z) + correction, memory

    def evaluate(self, z: Point) -> Evaluation:
        return self.evaluate_near(z, self.initial_memory())[0]

    def evaluate_near(self, z: Point, memory: Memory) -> tuple[Evaluation, Memory]:
        point, memory = self.improved(z, memory)
        start = dataclasses.replace(Members.unevaluated(self.fine, point), memory=memory)
        key = jax.random.key(0)

        def advance(_: Any, state: State) -> State:
            return select(state.done, state, self.method.step(self.fine, state, key))

        # One more step evaluates the start.
        first = self.method.init(self.fine, start, key)
        best = jax.lax.fori_loop(0, self.steps + 1, advance, first).best
        correction = best.z - carried(self.coarse, self.fine, z)
        values = Evaluation(best.objectives, best.equalities, best.inequalities)
        return values, jnp.append(correction, best.memory)
