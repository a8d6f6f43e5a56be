"""Would cycling beat steady operation? `steady_state` and `pi_test`.

The best steady state solves a static problem, in which each average is its integrand's value:

    min cost(x, u)    subject to    f(x, u) = 0, and the averaged and path constraints.

The pi test is the second-order condition for small oscillations round it; see `pi_test`.

Bittanti, Fronza and Guardabassi, "Periodic Control: A Frequency Domain Approach", 1973.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ._support._arrays import Vector, as_key, frozen, joined, namespace, positive_or
from ._support._eigenvalues import eigenvalues
from .compiling._stage import ONCE, is_traced, kernel
from .controls._signal import Signal
from .integration._integrator import Integrator
from .methods.gradient._interior_point import InteriorPoint
from .model._dynamic import DynamicModel
from .model._equations import Instant
from .model._feature import Use
from .model.building._entry import model_of
from .model.features._signs import LEEWAY, kept_signs
from .model.features.limits._means import Means
from .model.features.limits._modes import Modes
from .problems._arguments import Arguments
from .problems._numbers import Free
from .problems._problems import PeriodicProblem, StaticProblem
from .refine._journal import recorded
from .refine._polish import polish
from .refine.result._fields import named
from .refine.result._finding import Finding, Polished, finding_of
from .refine.result._sensitivity import optimum_surrogate, with_derivatives
from .request._request import Request, Stages
from .results._pi_test import PiTest
from .results._solution import Solution
from .results._status import Status
from .search._multistart import multistart
from .search._setup import refiner_for
from .transcription._box import Box
from .transcription._trajectory import Trajectory
from .transcription.static._program import StaticProgram, static_program

_STARTS = 64
_FREQUENCIES = 600
# A scaled constraint or bound this close counts as active.
_ACTIVE = 1e-6


class _Parts(NamedTuple):
    """The steady problem's functions at one point, which is the state followed by the control."""

    rates: Vector
    averages: Vector
    powers: Vector
    path: Vector

    @classmethod
    def at(cls, point: Vector, model: DynamicModel) -> "_Parts":
        x, u = jnp.split(point, [model.state_count])
        now = Instant(None, jnp.zeros(()), x, u, jnp.zeros(0))
        powers = _means_of(model).powers(u)
        return cls(*model.rates(now), powers, model.path(now))

    def outputs(self, model: DynamicModel) -> tuple[Vector, Vector, Vector]:
        objective, eq, ineq = model.finish(self.rates, self.averages, jnp.zeros(0))
        exact, capped, _ = _means_of(model).rows(self.powers)
        return (
            objective,
            jnp.concatenate([self.rates, eq, exact]),
            jnp.concatenate([ineq, capped, self.path]),
        )


def _means_of(model: DynamicModel) -> Means:
    return model.find(Means) or Means(())


def _filled(args: Any) -> DynamicModel:
    """The model with its own Free parameters at the values that the static problem gives them."""
    model, free = args
    numbers = model.arguments.fill(free)
    return dataclasses.replace(model, arguments=Arguments(numbers, (None,) * len(numbers)))


def _outputs(point: Vector, args: Any) -> tuple[Vector, Vector, Vector]:
    model = _filled(args).as_written()
    return _Parts.at(point, model).outputs(model)


def _objective(point: Vector, args: Any) -> Vector:
    return _outputs(point, args)[0]


def _equalities(point: Vector, args: Any) -> Vector:
    return _outputs(point, args)[1]


def _inequalities(point: Vector, args: Any) -> Vector:
    return _outputs(point, args)[2]


def steady_state(problem: PeriodicProblem, *, seed: Any = 0) -> Solution:
    """The best steady operation, from many starts round `state_guess`.

    It meets every constraint but `max_multiplier`, and may be unstable: `floquet_multipliers`
    are those over one unit of time, the eigenvalues of `expm(df/dx)`, and `horizon` is 1.
    """
    return _steady(problem, seed)[0]


def _steady(problem: PeriodicProblem, seed: Any) -> tuple[Solution, DynamicModel, Polished, Vector]:
    model, structure = model_of(problem)
    if not model.allows(Use.STEADY_STATE):
        raise TypeError(f"`problem` must be a PeriodicProblem, not {type(problem).__name__}.")
    if model.objective_count != 1:
        raise ValueError("`problem` has several objectives; a best steady state needs one.")
    if model.find(Modes):
        raise ValueError("`switching` does not apply to a steady state. Leave it out.")
    if len(model.segments) > 1:
        raise ValueError("`waypoints` single out a time, so the problem has no steady state.")
    for function in model.regimes[0].functions:
        if function.reads(0):
            raise ValueError(f"`{function.name}` depends on t, so the problem has no steady state.")
    # With the model in its `args`, the static problem inherits the user's numbers and parameters.
    unit = dataclasses.replace(next(iter(model.segments)), end=np.ones(()))
    model, states = dataclasses.replace(model, segments=(unit,)), np.full(model.state_count, np.inf)
    lower, upper = model.control_bounds
    bounds = [namespace(side).append(*side) for side in ((-states, lower), (states, upper))]
    own = max(
        (place[0] + math.prod(place[1]) for place in model.arguments.places if place), default=0
    )
    args = (model, Free(*(side[:own] for side in model.free_bounds)))
    static, static_structure = model_of(
        StaticProblem(_objective, bounds, eq=_equalities, ineq=_inequalities, args=args)
    )
    stages, integrator = Stages(None, InteriorPoint(), _STARTS), Integrator()
    request = frozen(
        Request(static, static_structure, stages, None, integrator, None, as_key(seed), False)
    )
    search = functools.partial(_search, request, frozen(model))
    finding = search() if is_traced(request) else recorded(search, False, None).result
    found = finding.solution(static_structure)
    if is_traced(static, request):
        found = with_derivatives(found, optimum_surrogate, static, finding.optimum)
    assert found.x is not None and found.multipliers is not None and finding.optimum is not None
    model = _filled((model, found.args[1]))
    fields = jax.tree.map(
        jnp.asarray, _as_periodic(model, found.x, found.status, found.multipliers)
    )
    solution = dataclasses.replace(found, **fields, x=None, multipliers=None, _structure=structure)
    return solution, model, finding.optimum, found.x


def _search(request: Request, model: DynamicModel) -> Finding:
    program, starts = _starts(static_program(request.model, request.key, True), model, request.key)
    refiner = refiner_for(request, program, is_batched=False)[0]
    screened = multistart(request, refiner, starts, None)
    return finding_of(
        polish(refiner, screened.trajectory, screened.is_feasible, screened.evaluations), None
    )


@kernel(ONCE)
def _starts(
    program: StaticProgram, model: DynamicModel, key: PRNGKeyArray
) -> tuple[StaticProgram, Trajectory]:
    static, guess = program.model, jnp.asarray(model.start)
    first = static.free_count - static.variable_count
    states, size = slice(first, first + guess.size), positive_or(jnp.abs(guess), 1.0)
    box = Box(
        program.box.offset.at[states].set(guess - size), program.box.width.at[states].set(2 * size)
    )
    # As with orbits, a steady state that the plant cannot reach from the guess does not count.
    least, most = map(joined, model.control_bounds, model.free_bounds)
    signs = kept_signs(model, Box.within(least, most, 1.0), size, key)
    signs, leeway = (jnp.pad(each, (first, model.control_count)) for each in (signs, LEEWAY * size))
    lower = jnp.where(signs > 0, -leeway, static.free_bounds[0])
    upper = jnp.where(signs < 0, leeway, static.free_bounds[1])
    program = dataclasses.replace(
        program, model=dataclasses.replace(static, free_bounds=(lower, upper)), box=box
    )
    draws = jax.random.uniform(key, (_STARTS, program.size))
    # The starts range from the guess to several times it, and keep the sign of a nonzero state.
    spread = 4 * jnp.linspace(0, 1, _STARTS)[:, None] ** 2 * (draws[:, states] - 0.5)
    around = jnp.where(guess == 0, spread, guess * jnp.exp(spread))
    return program, Trajectory.static(jax.vmap(program.free)(draws).at[:, states].set(around))


@kernel(ONCE)
def _as_periodic(
    model: DynamicModel, point: Vector, status: Status, multipliers: dict[str, Vector]
) -> dict[str, Any]:
    def constant(value: Vector, layout: Any) -> Signal:
        return named(Signal._unbounded(jnp.array([0.0, 1.0]), value[None, None], True), layout)

    count = model.state_count
    jacobian = jax.jacfwd(lambda point: _Parts.at(point, model).rates)(point)[:, :count]
    floquet = jnp.exp(eigenvalues(jnp.nan_to_num(jacobian)))
    _, average_eq, average_ineq = model.finish_labels
    exact, capped = (
        [
            f"resources[{i}]"
            for i, each in enumerate(_means_of(model).resources)
            if (each.equals is None) == flag
        ]
        for flag in (False, True)
    )
    labels = [f"{label} = 0" for label in model.regimes[0].dynamics.labels] + average_eq + exact
    labels += average_ineq + capped + [label for _, label in model.path_rows]
    return {
        "status": dataclasses.replace(status, _labels=(*labels, *status._labels[len(labels) :])),
        "_numbers": model.arguments.leaves,
        "control": constant(point[count:], model.control_layout),
        "state": constant(
            model.observed(Instant(None, jnp.zeros(()), point[:count], point[count:], point[:0])),
            model.state_layout,
        ),
        "costate": constant(multipliers["eq"][:count], model.differential_layout),
        "horizon": jnp.ones(()),
        "x0": model.differential_layout.stored(point[:count]),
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
    steady, model, optimum, point = _steady(problem, seed)
    if is_traced(point):
        raise TypeError("`pi_test` gives a verdict, so call it outside jit, vmap and grad.")
    count = model.state_count
    scale = np.asarray(optimum.candidate.scaling.sizes.free)[-point.size :]
    hessian, dynamics, active = map(np.asarray, _linearised(model, point, optimum.candidate))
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
        _, singular, rows = np.linalg.svd(active @ motion * scale[count:])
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


@kernel(ONCE)
def _linearised(model: DynamicModel, point: Vector, optimum: Any) -> tuple[Array, Array, Array]:
    """The Hamiltonian's Hessian, the dynamics' Jacobian, and the active constraints' Jacobian."""
    scales, scale = optimum.scaling.sizes.finish, optimum.scaling.sizes.free[-point.size :]
    weights = (
        jnp.append(1.0, optimum.iterate.multipliers)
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
