"""A regime: dynamics, with the integrands and path constraints that apply along with them.

    dx/dt = f(t, x, z, u)        dynamics
    dq/dt = l(t, x, z, u)        integrands
        0 = g(t, x, z, u)        algebraic equations of index 1, solved for z at each evaluation
        0 >= c(t, x, z, u)       path constraints, state bounds, and minus each radicand

Reference: Biegler, "Nonlinear Programming: Concepts, Algorithms, and Applications to Chemical
Processes", 2010.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._support._arrays import Vector, joined, picked
from ..problems._numbers import Bounds, Numbers
from ._function import Function, Functions, Inputs, SmoothingMode, call_all, count_of, labels_of
from ._roots import find_root

# The kinds of path constraint.
STATED, BOUND, ROOT = range(3)


class Unseen(NamedTuple):
    """Bounds on what the samples of a step may miss.

    `rates` and `residuals` bound how far the rates and the algebraic residuals deviate from their
    interpolants. `heights` is an upper bound on each path row that may deviate, and -inf for the
    others.
    """

    rates: Vector
    residuals: Vector
    heights: Vector


class Regime(eqx.Module):
    """Its functions take `(t, x, u, *args)`, where `x` ends with the algebraic states."""

    dynamics: Function
    integrands: Functions
    path_ineq: Functions
    state_bounds: Bounds | None
    # For the lower and the upper side, the index and label of each state that may be bounded.
    bounded_states: tuple[tuple[tuple[int, str], ...], ...] = eqx.field(static=True)
    algebraic: Function | None = None
    algebraic_guess: Numbers | None = None

    @property
    def integrated(self) -> Functions:
        return (self.dynamics, *self.integrands)

    @property
    def functions(self) -> Functions:
        return (*self.integrated, *self.path_ineq, *filter(None, [self.algebraic]))

    @property
    def only_rates(self) -> "Regime":
        return Regime(
            self.dynamics, self.integrands, (), None, (), self.algebraic, self.algebraic_guess
        )

    def inputs(
        self, t: Any, x: Vector, u: Vector, args: Inputs, smoothing: SmoothingMode
    ) -> Inputs:
        """The functions' inputs, with the algebraic states solved for.

        If `x` ends with algebraic states, they replace the guess, and so pick the solution branch.
        """
        if self.algebraic is not None:
            x, near = jnp.split(x, [self.dynamics.size])
            x = jnp.concatenate([x, self._algebraic_states(t, x, u, args, smoothing, near)])
        return (t, x, u, *args)

    def rates(
        self, inputs: Inputs, smoothing: SmoothingMode, modes: Vector | None
    ) -> tuple[Vector, Vector]:
        """The rates of the state and of the integrals, with any events on the branches `modes`."""
        own_modes = _modes_by_function(modes, self.integrated, "events")
        first, *rest = (
            f(inputs, smoothing, m) for f, m in zip(self.integrated, own_modes, strict=True)
        )
        return first, joined(*rest)

    def path(self, inputs: Inputs, smoothing: SmoothingMode) -> Vector:
        """All that must be `<= 0` at every time: `path_ineq`, state bounds, and roots' domains."""
        rows = [call_all(self.path_ineq, inputs, smoothing)]
        for sign, side, states in zip(
            (-1, 1), self.state_bounds or (), self.bounded_states, strict=False
        ):
            if states:  # A traced bound may still turn out to be infinite.
                where = [index for index, _ in states]
                limit, x = (picked(jnp.asarray(each), where) for each in (side, inputs[1]))
                finite = jnp.isfinite(limit)
                rows.append(jnp.where(finite, sign * (x - jnp.where(finite, limit, 0.0)), -1.0))
        return joined(*rows, *(-each.radicands(inputs, smoothing) for each in self.functions))

    def unseen(self, inputs: Inputs) -> Unseen:
        """Bounds on what the samples may miss, at one of the SAMPLES of a step."""
        rates, residuals = (
            joined(*(each.interval(inputs).width for each in functions if each is not None))
            for functions in (self.integrated, [self.algebraic])
        )
        limits = [each.interval(inputs).limits for each in self.path_ineq]
        stated = joined(*(jnp.where(high > low, high, -jnp.inf) for low, high in limits))
        others = np.full(len(self.path_rows) - stated.size, -np.inf)
        return Unseen(rates, residuals, joined(stated, others))

    @property
    def path_rows(self) -> list[tuple[int, str]]:
        """The kind and the label of each row of `path`."""
        sides = zip(("lower", "upper"), self.bounded_states, strict=True)
        return [
            *((STATED, label) for label in labels_of(self.path_ineq)),
            *((BOUND, f"state_bounds ({s}, {label})") for s, each in sides for _, label in each),
            *(
                (ROOT, f"a sqrt or fractional power in {function.name}")
                for function in self.functions
                for _ in range(function.counts.radicands)
            ),
        ]

    def switched_functions(self, role: str) -> Functions:
        return self.integrated if role == "events" else self.functions

    def switch_count(self, role: str) -> int:
        return count_of(role, self.switched_functions(role))

    def modes(self, role: str, inputs: Inputs, smoothing: SmoothingMode) -> Vector:
        return joined(
            *(each.modes(role, inputs, smoothing) for each in self.switched_functions(role))
        )

    def margins(self, role: str, inputs: Inputs, smoothing: SmoothingMode, modes: Vector) -> Vector:
        functions = self.switched_functions(role)
        pairs = zip(functions, _modes_by_function(modes, functions, role), strict=True)
        return joined(*(function.margins(role, inputs, smoothing, own) for function, own in pairs))

    def _algebraic_states(
        self, t: Any, x: Vector, u: Vector, args: Inputs, smoothing: SmoothingMode, near: Vector
    ) -> Vector:
        assert self.algebraic is not None

        def at(method: Any, z: Vector, known: Any) -> Vector:
            function, smoothing, t, x, u, args = known
            return method(function, (t, jnp.concatenate([x, z]), u, *args), smoothing)

        known, guess = (self.algebraic, smoothing, t, x, u, args), jnp.asarray(self.algebraic_guess)
        equations = partial(at, Function.with_finite_slopes), partial(at, Function.terms)
        return find_root(
            *equations, known, near if near.size else guess, guess, self.algebraic.hides_terms
        )


def _modes_by_function(modes: Vector | None, functions: Functions, role: str) -> list[Any]:
    if modes is None:
        return [None] * len(functions)
    return jnp.split(modes, np.cumsum([getattr(each.counts, role) for each in functions])[:-1])
