"""Small hand-written Programs, which test a method apart from any transcription."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxctl import Evaluation, Program
from jaxctl.compiling._executables import compiler_options
from jaxctl.methods import Members, run

# One graph with no optimisation, since these runs are far shorter than their compilation.
compiled = functools.partial(eqx.filter_jit, compiler_options=compiler_options(0))
traced_run = compiled(run)


def _nothing(z):
    return jnp.zeros(0)


class Box(Program):
    """Plain functions on the unit box, with unit scales."""

    lower: jax.Array
    upper: jax.Array
    scales: Evaluation
    functions: tuple[Callable, Callable, Callable]

    def __init__(self, cost, size, *, eq=_nothing, ineq=_nothing):
        self.lower, self.upper = jnp.zeros(size), jnp.ones(size)
        self.functions = (cost, eq, ineq)
        self.scales = Evaluation(*(jnp.ones_like(part) for part in self.evaluate(self.upper)))

    def evaluate(self, z):
        return Evaluation(*(jnp.atleast_1d(jnp.asarray(f(z), float)) for f in self.functions))


class FixedMean(Box):
    """A box whose weighted mean is held at 0.4 by projection."""

    @property
    def metric(self):
        weights = jnp.arange(1.0, self.size + 1)
        return weights / weights.sum()

    def project(self, z):
        def halve(_, bracket):
            middle = bracket.mean()
            above = jnp.clip(z - middle, 0, 1) @ self.metric > 0.4
            return jnp.where(jnp.array([above, ~above]), middle, bracket)

        shift = jax.lax.fori_loop(0, 70, halve, jnp.array([z.min() - 1, z.max()]))[0]
        return jnp.clip(z - shift, 0, 1)


def bowl(z):
    return jnp.sum((z - 0.3) ** 2)


def ripples(z):
    """Rastrigin's function, with its least value, 0, at 0.7."""
    x = 8 * (z - 0.7)
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def population(costs, violations=None):
    """Members with these values, whose single gene is their number."""
    costs = jnp.asarray(costs, float)[:, None]
    excess = 0 * costs if violations is None else jnp.asarray(violations, float)[:, None]
    program = Box(bowl, 1, ineq=bowl)
    empty = jnp.zeros((len(costs), 0))
    z = jnp.arange(len(costs), dtype=float)[:, None]
    return compiled(Members.of)(program, z, Evaluation(costs, empty, excess), empty)


def final_state(method, program, start=None, seed=0):
    if start is not None:
        start = Members.unevaluated(program, jnp.asarray(start, float))
    return traced_run(method, program, jax.random.key(seed), start).state
