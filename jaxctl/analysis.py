"""Would cycling beat steady operation? `steady_state` and `pi_test`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ._arrays import frozen, is_traced, positive_or
from ._compile import jit_glue, jit_loop
from .controls._signal import Signal
from .methods.gradient._interior_point import InteriorPoint
from .problems._models import PeriodicModel, StaticModel
from .problems._numbers import Free
from .problems._problems import PeriodicProblem, StaticProblem, model_of
from .results._pi_test import PiTest
from .results._solution import Solution
from .results._status import Status
from .solving._assembly import solution_of
from .solving._plan import as_key
from .solving._sensitivity import static_surrogate, with_derivatives
from .solving._static import StaticOutcome, checked_fields, duals_of, polish_static
from .transcription._box import Box
from .transcription._branch import LEEWAY, kept_signs
from .transcription._resources import resource_rows
from .transcription._static import StaticProgram, static_program

Vector = Float[Array, " size"]

_STARTS = 64
_FREQUENCIES = 600
# A scaled constraint or bound this close counts as active.
_ACTIVE = 1e-6


class _Parts(NamedTuple):
    """The steady problem's pieces at one state and control; its variables are the two, joined."""

    rates: Vector
    averages: Vector
    powers: Vector
    path: Vector

    @classmethod
    def at(cls, point: Vector, model: PeriodicModel) -> "_Parts":
        x, u = jnp.split(point, [model.state_count])
        inputs = (jnp.zeros(()), x, u, jnp.zeros(0))
        powers = jnp.asarray([u[each.index] ** each.power for each in model.resources], float)
        return cls(*model.rates(*inputs), powers, model.path(*inputs))

    def outputs(self, model: PeriodicModel) -> tuple[Vector, Vector, Vector]:
        objective, eq, ineq = model.of_averages(self.averages, jnp.zeros(0))
        exact, capped = resource_rows(model.resources, self.powers, 1.0)
        return (
            objective,
            jnp.concatenate([self.rates, eq, exact]),
            jnp.concatenate([ineq, capped, self.path]),
        )


def _objective(point: Vector, model: PeriodicModel) -> Vector:
    return _Parts.at(point, model).outputs(model)[0]


def _equalities(point: Vector, model: PeriodicModel) -> Vector:
    return _Parts.at(point, model).outputs(model)[1]


def _inequalities(point: Vector, model: PeriodicModel) -> Vector:
    return _Parts.at(point, model).outputs(model)[2]


def steady_state(problem: PeriodicProblem, *, seed: Any = 0) -> Solution:
    """The best steady operation, from many starts round `state_guess`.

    It meets every constraint but `max_multiplier`, and may be unstable: `floquet_multipliers`
    are those over one unit of time, the eigenvalues of `expm(df/dx)`, and `horizon` is 1.
    """
    return _steady(problem, seed)[0]


def _steady(
    problem: PeriodicProblem, seed: Any
) -> tuple[Solution, PeriodicModel, StaticOutcome, Vector]:
    model, structure = model_of(problem)
    if not isinstance(model, PeriodicModel):
        raise TypeError(f"`problem` must be a PeriodicProblem, not {type(problem).__name__}.")
    if model.objective_count != 1:
        raise ValueError("`problem` has several objectives; a best steady state needs one.")
    for function in model.along_path:
        if function.graph.reads(0):
            raise ValueError(f"`{function.name}` depends on t, so the problem has no steady state.")
    # With the model as its `args`, the static problem inherits the user's Free parameters.
    states = np.full(model.state_count, np.inf)
    xp: Any = jnp if is_traced(model.control_bounds) else np
    bounds = [
        xp.append(sign * states, side)
        for sign, side in zip((-1, 1), model.control_bounds, strict=True)
    ]
    model = dataclasses.replace(model, duration=np.ones(()))
    static, model_structure = model_of(
        StaticProblem(_objective, bounds, eq=_equalities, ineq=_inequalities, args=model)
    )
    key = as_key(seed)
    traced = is_traced(static, key)
    fields, outcome, spent, multipliers = _search(*frozen((static, model)), key)
    found = solution_of(fields, model_structure, [outcome.optimum.history], spent, traced)
    if traced:
        found = with_derivatives(found, static_surrogate, static, outcome)
    assert found.x is not None
    fields = _as_periodic(found.args, found.x, found.status, multipliers)
    solution = dataclasses.replace(
        found,
        **fields,
        x=None,
        kkt_residual=outcome.optimum.iterate.kkt_residual,
        _structure=structure,
    )
    return solution, found.args, outcome, found.x


@jit_loop
def _search(static: StaticModel, model: PeriodicModel, key: PRNGKeyArray) -> tuple[Any, ...]:
    program, guess = static_program(static, key), jnp.asarray(model.start)
    first = static.free_count - static.bounds.lower.size
    states, size = slice(first, first + guess.size), positive_or(jnp.abs(guess), 1.0)
    box = Box(
        program.box.offset.at[states].set(guess - size), program.box.width.at[states].set(2 * size)
    )
    # As with orbits, a steady state that the plant cannot reach from the guess does not count.
    sides = zip(model.control_bounds, model.free_bounds, strict=True)
    least, most = (jnp.append(*side) for side in sides)
    signs = kept_signs(model, Box.within(least, most, 1.0), size, key)
    signs, leeway = (jnp.pad(each, (0, model.control_count)) for each in (signs, LEEWAY * size))
    lower = jnp.where(signs > 0, -leeway, static.bounds.lower)
    upper = jnp.where(signs < 0, leeway, static.bounds.upper)
    static = dataclasses.replace(static, bounds=Free(lower, upper))
    program = StaticProgram(static, box, program.lower, program.upper, program.scales)
    draws = jax.random.uniform(key, (_STARTS, program.size))
    # From the guess itself to several times it, keeping the sign of a state that has one.
    spread = 4 * jnp.linspace(0, 1, _STARTS)[:, None] ** 2 * (draws[:, states] - 0.5)
    starts = (
        jax.vmap(program.free)(draws)
        .at[:, states]
        .set(jnp.where(guess == 0, spread, guess * jnp.exp(spread)))
    )
    outcome, spent = polish_static(InteriorPoint(), program, starts)
    return (
        checked_fields(program, outcome.free, True),
        outcome,
        spent,
        duals_of(static, outcome)["multipliers"],
    )


@jit_glue
def _as_periodic(
    model: PeriodicModel, point: Vector, status: Status, multipliers: dict[str, Vector]
) -> dict[str, Any]:
    def constant(value: Vector) -> Signal:
        unbounded = jnp.full(value.size, jnp.inf, float)
        return Signal(jnp.array([0.0, 1.0]), value[None, None], -unbounded, unbounded, True)

    count = model.state_count
    jacobian = jax.jacfwd(lambda point: _Parts.at(point, model).rates)(point)[:, :count]
    floquet = jnp.exp(jnp.linalg.eigvals(jnp.nan_to_num(jacobian)))
    _, average_eq, average_ineq = model.finish_labels
    exact, capped = (
        [
            f"resources[{i}]"
            for i, each in enumerate(model.resources)
            if (each.equals is None) == flag
        ]
        for flag in (False, True)
    )
    labels = [f"dynamics[{i}] = 0" for i in range(count)] + average_eq + exact
    labels += average_ineq + capped + model.path_labels + model.root_labels
    return {
        "status": dataclasses.replace(status, _labels=(*labels, *status._labels[len(labels) :])),
        "_numbers": model.arguments.leaves,
        "control": constant(point[count:]),
        "state": constant(point[:count]),
        "costate": constant(multipliers["eq"][:count]),
        "horizon": jnp.ones(()),
        "x0": point[:count],
        "averages": _Parts.at(point, model).averages,
        "floquet_multipliers": floquet[jnp.argsort(-jnp.abs(floquet))],
    }


def pi_test(problem: PeriodicProblem, *, frequencies: Any = None, seed: Any = 0) -> PiTest:
    """Whether small oscillations round the best steady state would lower the cost.

    With `H` the steady problem's Lagrangian and `G = inv(i w I - f_x) f_u`, the oscillation
    `e Re(v exp(i w t))` changes the cost by `e**2 / 4 * v* Pi(w) v`, where
    `Pi = G* H_xx G + H_ux G + G* H_xu + H_uu`. Controls on a bound are frozen, and active path
    constraints are kept. The test is local: a "no" does not rule out gains from large swings.

    `frequencies` are angular; by default they span the plant's own rates widely.
    """
    steady, model, outcome, point = _steady(problem, seed)
    if is_traced(point):
        raise TypeError("`pi_test` gives a verdict, so call it outside jit, vmap and grad.")
    count, scale = model.state_count, np.asarray(outcome.scale)[-point.size :]
    hessian, dynamics, held = map(np.asarray, _linearised(model, point, outcome))
    if frequencies is None:
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(dynamics[:, :count])))
        rates = rates[rates > 1e-9 * rates.max()] if rates.any() else np.ones(1)
        frequencies = np.geomspace(rates.min() / 100, rates.max() * 100, _FREQUENCIES)
    frequencies = np.atleast_1d(np.asarray(frequencies, float))
    if frequencies.ndim != 1 or not np.all((frequencies > 0) & np.isfinite(frequencies)):
        raise ValueError("`frequencies` must be a 1-D array of positive numbers.")
    curve = np.full(frequencies.size, np.nan)
    directions = np.zeros((frequencies.size, model.control_count), complex)
    for index, frequency in enumerate(frequencies if steady.success else ()):
        response = np.linalg.solve(
            1j * frequency * np.eye(count) - dynamics[:, :count], dynamics[:, count:]
        )
        motion = np.vstack([response, np.eye(model.control_count)])
        _, singular, rows = np.linalg.svd(held @ motion * scale[count:])
        allowed = np.linalg.qr(scale[count:, None] * rows[np.sum(singular > 1e-12) :].conj().T)[0]
        if allowed.size:
            motion = motion @ allowed
            values, vectors = np.linalg.eigh(motion.conj().T @ hessian @ motion)
            rounding = (
                1e-7
                * np.abs(motion @ vectors[:, 0])
                @ np.abs(hessian)
                @ np.abs(motion @ vectors[:, 0])
            )
            curve[index] = 0.0 if abs(values[0]) <= rounding else values[0]
            directions[index] = allowed @ vectors[:, 0]
    return PiTest(steady, frequencies, curve, directions)


@jit_glue
def _linearised(
    model: PeriodicModel, point: Vector, outcome: StaticOutcome
) -> tuple[Array, Array, Array]:
    """The Hamiltonian's Hessian, the dynamics' Jacobian, and the rows that a motion must keep."""
    scales, scale = outcome.scales, outcome.scale[-point.size :]
    weights = (
        jnp.append(1.0, outcome.optimum.iterate.multipliers)
        * scales.objectives[0]
        / jnp.concatenate(scales)
    )
    parts = _Parts.at(point, model)
    # An oscillation moves the averages only at second order, so they enter linearly.
    prices = jax.grad(lambda parts: weights @ jnp.concatenate(parts.outputs(model)))(parts)
    hessian = jax.hessian(
        lambda point: jnp.concatenate(prices) @ jnp.concatenate(_Parts.at(point, model))
    )(point)
    jacobians = jax.jacfwd(_Parts.at)(point, model)
    path_scale = scales.inequalities[scales.inequalities.size - parts.path.size :]
    path = jnp.where(
        (parts.path > -_ACTIVE * path_scale)[:, None], jacobians.path / path_scale[:, None], 0.0
    )
    count, (lower, upper) = model.state_count, model.control_bounds
    on_bound = jnp.minimum(point[count:] - lower, upper - point[count:]) < _ACTIVE * scale[count:]
    return (
        hessian,
        jacobians.rates,
        jnp.vstack([path, on_bound[:, None] * jnp.diag(1 / scale)[count:]]),
    )
