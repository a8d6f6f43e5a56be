"""The user's choice of integration method, and the stepper that the search makes of it.

A Stepper advances y' = f(s, y) over a length L in n equal steps, y_{i+1} = Phi(s_i, y_i, L / n).
Its caller chooses n, so for a fixed n the result is a smooth function of a smooth model's inputs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Int, PyTree

from .._support._arrays import by_precision, select
from .._support._checks import check_count
from ._bounded_loop import bounded_loop
from ._events import Events, across_events
from ._reversible_loop import reversible_loop
from ._rosenbrock import Rosenbrock
from ._solvers import DiagonallyImplicit, RungeKutta

Loop = Literal["forward", "reverse", "either"]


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
    # From a Diffrax controller: its `dtmax`, and its `jump_ts` and `step_ts`.
    _longest_step: Any = eqx.field(default=None, kw_only=True, repr=False)
    _stops: Any = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractSolver | None):
            raise TypeError(
                "`integrator` needs an instance of a Diffrax solver, such as diffrax.Tsit5(), "
                f"not {self.solver!r}."
            )
        if self.solver is not None:
            _check_solver(self.solver)
        if self.steps is not None:
            check_count("steps", self.steps)
            if self.rtol is not None or self.atol is not None:
                raise ValueError("`integrator` takes `steps` or tolerances, not both.")
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if value is not None and not value > 0:
                raise ValueError(f"`{name}` must be positive, not {value}.")

    @property
    def tolerances(self) -> tuple[Any, Any] | None:
        """`rtol` and `atol` as arrays, if either is given."""
        if self.rtol is None and self.atol is None:
            return None
        return np.asarray(self.rtol or 0.0, float), np.asarray(self.atol or 0.0, float)


def _check_solver(solver: Any) -> None:
    """Refuse a solver that cannot step one ordinary differential equation."""
    try:
        stepper = Stepper.of(solver, stiff=False)
        stepper.order  # noqa: B018
        if not isinstance(stepper.solver, RungeKutta):
            jax.eval_shape(lambda y: stepper.integrate(lambda *at: -at[1], 0.0, 1.0, y), np.ones(3))
    except Exception as error:
        raise ValueError(
            f"`integrator`: {type(solver).__name__} cannot step a single ODETerm, which is how the "
            "dynamics are stated. Use a solver such as diffrax.Tsit5() or diffrax.Kvaerno3()."
        ) from error


def as_integrator(integrator: Any) -> Integrator:
    """Accept an Integrator, a solver, or a solver paired with a step count or a PIDController."""
    if isinstance(integrator, Integrator):
        return integrator
    if isinstance(integrator, tuple) and len(integrator) == 2:
        solver, setting = integrator
        if isinstance(setting, diffrax.AbstractStepSizeController):
            return _with_controller(solver, setting)
        return Integrator(solver, steps=setting)
    return Integrator(integrator)


def _with_controller(solver: Any, controller: Any) -> Integrator:
    stops = []
    while isinstance(controller, diffrax.ClipStepSizeController):
        stops += [np.ravel(ts) for ts in (controller.jump_ts, controller.step_ts) if ts is not None]
        controller = controller.controller
    if not isinstance(controller, diffrax.PIDController):
        raise TypeError(
            f"`integrator` takes a step count or a PIDController beside its solver, not "
            f"{type(controller).__name__}."
        )
    return Integrator(
        solver,
        rtol=float(controller.rtol) or None,
        atol=float(controller.atol) or None,
        _longest_step=None if controller.dtmax is None else np.asarray(controller.dtmax, float),
        _stops=np.concatenate(stops) if stops else None,
    )


class Stepper(eqx.Module):
    """Drives a Diffrax solver's `init` and `step` from a JAX loop.

    A Python int for `steps` gives a `lax.scan`, which every transformation handles. An array
    lets the count change without recompiling, and `loop` then says how it is differentiated: in
    "forward" mode, in "reverse" mode, or in "either" at the price of a larger graph.
    """

    solver: Any
    steps: int | Int[Array, ""]
    loop: Loop = eqx.field(static=True, default="forward")
    longest_step: Any = None

    @classmethod
    def of(cls, solver: Any, stiff: bool, longest_step: Any = None) -> "Stepper":
        while isinstance(solver, diffrax.HalfSolver):  # it only adds an estimate of the error
            solver = solver.solver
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
        return cls(solver, 1, longest_step=longest_step)

    @property
    def is_implicit(self) -> bool:
        kinds = DiagonallyImplicit | Rosenbrock | diffrax.AbstractImplicitSolver
        return isinstance(self.solver, kinds)

    @property
    def is_unrolled(self) -> bool:
        return isinstance(self.solver, RungeKutta) and self.solver.unrolled

    @property
    def order(self) -> int:
        return self.solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1

    def with_steps(self, steps: int | Int[Array, ""], loop: Loop = "forward") -> "Stepper":
        return Stepper(self.solver, steps, loop, self.longest_step)

    def for_population(self) -> "Stepper":
        if not isinstance(self.solver, RungeKutta):
            return self
        return dataclasses.replace(self, solver=dataclasses.replace(self.solver, unrolled=True))

    def integrate(
        self,
        field: Callable[..., PyTree],
        start: Any,
        length: Any,
        y: PyTree,
        events: Events | None = None,
    ) -> PyTree:
        """Advance `dy/ds = field(s, y, modes)` from `start` by `length`. A failure gives NaN."""
        if self.loop == "reverse":  # storing a stage's values costs more than computing them again
            field = jax.checkpoint(field, prevent_cse=False)
        term, steps = diffrax.ODETerm(field), self.steps
        size = length / (steps if isinstance(steps, int) else jnp.maximum(steps, 1))

        def step(begin: Any, size: Any, y: PyTree, modes: Any, memory: Any) -> tuple[PyTree, Any]:
            y, _, _, memory, result = self.solver.step(
                term, begin, begin + size, y, modes, memory, False
            )
            if isinstance(self.solver, diffrax.AbstractImplicitSolver):
                failed = jax.tree.map(lambda leaf: leaf * jnp.nan, jax.lax.stop_gradient(y))
                y = select(result == diffrax.RESULTS.successful, y, failed)
            return y, memory

        def restarted_step(begin: Any, size: Any, y: PyTree, modes: Any) -> PyTree:
            memory = self.solver.init(term, begin, begin + size, y, modes)
            return step(begin, size, y, modes, memory)[0]

        def nth_step(index: Any, carry: tuple[PyTree, Any]) -> tuple[PyTree, Any]:
            return step(start + index * size, size, carry[0], None, carry[1])

        if events is not None:
            is_forward = self.loop == "forward" and not isinstance(steps, int)
            loop = jax.lax.while_loop if is_forward else bounded_loop
            return across_events(restarted_step, events, loop, (start, start + length, size), y)
        carry = (y, self.solver.init(term, start, start + size, y, None))
        if isinstance(steps, int) or self.loop == "forward":
            return jax.lax.fori_loop(0, steps, nth_step, carry)[0]
        if self.loop == "reverse":
            return reversible_loop(nth_step, steps, carry)[0]
        first = (jnp.zeros((), int), carry)
        last = bounded_loop(lambda at: at[0] < steps, lambda at: (at[0] + 1, nth_step(*at)), first)
        return last[1][0]

    def trial(
        self, field: Callable[..., PyTree], start: Any, size: Any, y: Array, events: Events | None
    ) -> tuple[Array, Array]:
        """One step, and the size of its error. Without an embedded estimate, it is taken twice."""
        if not isinstance(self.solver, Rosenbrock):
            whole, halves = jax.lax.map(
                lambda steps: self.with_steps(steps).integrate(field, start, size, y, events),
                jnp.arange(1, 3),
            )
            return halves, jnp.abs(halves - whole) / (2**self.order - 1)

        def step(begin: Any, size: Any, pair: tuple[Array, Array], modes: Any) -> Any:
            term = diffrax.ODETerm(field)
            y, error, *_ = self.solver.step(term, begin, begin + size, pair[0], modes, None, False)
            return y, pair[1] + jnp.abs(jax.lax.stop_gradient(error))

        first = (y, jnp.zeros_like(y))
        if events is None:
            return step(start, size, first, None)
        of_pair = Events(
            lambda s, pair: events.modes(s, pair[0]),
            lambda s, pair, modes: events.margins(s, pair[0], modes),
        )
        return across_events(step, of_pair, jax.lax.while_loop, (start, start + size, size), first)


def with_root_tolerance(solver: Any, tolerance: float) -> Any:
    """Diffrax's implicit solvers borrow a step size controller's tolerances; there is none here."""
    if isinstance(solver.root_finder.rtol, float):
        return solver
    finder = optx.Newton(rtol=tolerance, atol=tolerance)
    return dataclasses.replace(solver, root_finder=finder, root_find_max_steps=20)
