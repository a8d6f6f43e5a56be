"""The user's choice of integration method, and the stepper that the search makes of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Int, PyTree

from .._arrays import by_precision, select
from .._checks import check_count
from ._reversible_loop import reversible_loop
from ._solvers import DiagonallyImplicit, RungeKutta

Loop = Literal["forward", "reverse", "either"]

_BOUNDED_STEPS = 256


class Integrator(eqx.Module):
    """How the search integrates: a Diffrax solver, with a step count or with tolerances.

    `steps` counts steps in each control interval. Without it, the count is chosen so that the
    error over the whole horizon is about `atol + rtol * size`, `size` being each state's own.
    Without `solver`, a method of order 4 is used: implicit if `stiff`, else explicit. An eager
    solve detects stiffness itself; a traced one cannot change method, so it must be told.
    """

    solver: Any = None
    steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    rtol: float | None = eqx.field(default=None, kw_only=True)
    atol: float | None = eqx.field(default=None, kw_only=True)
    stiff: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver | None):
            raise TypeError(
                "`integrator` needs an instance of a Diffrax solver, such as diffrax.Tsit5(), "
                f"not {self.solver!r}."
            )
        if self.steps is not None:
            check_count("steps", self.steps)
            if self.rtol is not None or self.atol is not None:
                raise ValueError("`integrator` takes `steps` or tolerances, not both.")
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if value is not None and not value > 0:
                raise ValueError(f"`{name}` must be positive, not {value}.")


def as_integrator(integrator: Any) -> Integrator:
    """Accept an Integrator, a solver, or a solver paired with a step count or a PIDController."""
    if isinstance(integrator, Integrator):
        return integrator
    if isinstance(integrator, tuple) and len(integrator) == 2:
        solver, setting = integrator
        if isinstance(setting, diffrax.PIDController):
            return Integrator(solver, rtol=float(setting.rtol), atol=float(setting.atol))
        return Integrator(solver, steps=setting)
    return Integrator(integrator)


class Stepper(eqx.Module):
    """Drives a Diffrax solver's `init` and `step` from a JAX loop.

    A Python int for `steps` gives a `lax.scan`, which every transformation handles. An array
    lets the count change without recompiling, and `loop` then says how it is differentiated: in
    "forward" mode, in "reverse" mode, or in "either" at the price of a fixed number of idle steps.
    """

    solver: Any
    steps: int | Int[Array, ""]
    loop: Loop = eqx.field(static=True, default="forward")

    @classmethod
    def of(cls, solver: Any, stiff: bool) -> "Stepper":
        if solver is None:
            solver = DiagonallyImplicit() if stiff else RungeKutta()
        elif isinstance(solver, diffrax.AbstractERK) and type(solver).__module__.startswith(
            "diffrax"
        ):
            solver = RungeKutta.like(solver)
        if isinstance(solver, diffrax.AbstractRungeKutta):  # the default loop has no forward mode
            solver = dataclasses.replace(solver, scan_kind="bounded")
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            solver = with_root_tolerance(solver, by_precision(1e-11, 1e-5))
        return cls(solver, 1)

    @property
    def is_implicit(self) -> bool:
        return isinstance(self.solver, DiagonallyImplicit | diffrax.AbstractImplicitSolver)

    @property
    def is_unrolled(self) -> bool:
        return isinstance(self.solver, RungeKutta) and self.solver.unrolled

    @property
    def order(self) -> int:
        return self.solver.order(None) or 1

    def with_steps(self, steps: int | Int[Array, ""], loop: Loop = "forward") -> "Stepper":
        return Stepper(self.solver, steps, loop)

    def for_population(self) -> "Stepper":
        if not isinstance(self.solver, RungeKutta):
            return self
        return Stepper(dataclasses.replace(self.solver, unrolled=True), self.steps)

    def integrate(
        self, field: Callable[[Any, PyTree], PyTree], start: Any, length: Any, y: PyTree
    ) -> PyTree:
        """Advance `dy/ds = field(s, y)` from `start` by `length`. A failed step gives NaN."""
        term = diffrax.ODETerm(lambda s, y, _: field(s, y))
        steps = self.steps
        loop = "forward" if isinstance(steps, int) else self.loop
        steps = jnp.minimum(steps, _BOUNDED_STEPS) if loop == "either" else steps
        size = length / (steps if isinstance(steps, int) else jnp.maximum(steps, 1))

        def step(index: Any, carry: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
            y, memory = carry
            begin = start + index * size
            y, _, _, memory, result = self.solver.step(
                term, begin, begin + size, y, None, memory, False
            )
            if isinstance(self.solver, diffrax.AbstractImplicitSolver):
                failed = jax.tree.map(lambda leaf: leaf * jnp.nan, jax.lax.stop_gradient(y))
                y = select(result == diffrax.RESULTS.successful, y, failed)
            return y, memory

        carry = (y, self.solver.init(term, start, start + size, y, None))
        if loop == "reverse":
            return reversible_loop(step, jnp.asarray(steps), carry)[0]
        if loop == "forward":
            return jax.lax.fori_loop(0, steps, step, carry)[0]

        @jax.checkpoint
        def step_or_wait(index: Any, carry: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
            return jax.lax.cond(index < steps, step, lambda _, carry: carry, index, carry)

        return jax.lax.fori_loop(0, _BOUNDED_STEPS, step_or_wait, carry)[0]


def with_root_tolerance(solver: Any, tolerance: float) -> Any:
    """Diffrax's implicit solvers borrow a step size controller's tolerances; there is none here."""
    if isinstance(solver.root_finder.rtol, float):
        return solver
    finder = optx.Newton(rtol=tolerance, atol=tolerance)
    return dataclasses.replace(solver, root_finder=finder, root_find_max_steps=20)
