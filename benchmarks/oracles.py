"""An independent check of a Solution: SciPy integrates the user's own functions."""

from itertools import pairwise
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxctl


def _vector(function, *inputs):
    if function is None:
        return jnp.zeros(0)
    return jnp.atleast_1d(jnp.asarray(function(*inputs), float))


def replay(problem, solution, method="DOP853"):
    """The cost, the largest violation, the final state and, if periodic, the multipliers."""
    periodic = isinstance(problem, jaxctl.PeriodicProblem)
    args, control, horizon = solution.args, solution.control, float(solution.horizon)
    names = ["averages"] if periodic else ["running_cost", "integral_eq", "integral_ineq"]
    x0 = solution.x0 if periodic else problem.x0(args) if callable(problem.x0) else problem.x0
    x0, resources = np.asarray(x0, float), problem.resources or ()
    count = x0.size

    def integrands(t, x, u):
        own = [_vector(getattr(problem, name), t, x, u, args) for name in names]
        return [*own, jnp.array([u[each.index] ** each.power for each in resources])]

    @jax.jit
    def field(t, y, u):
        x = y[:count]
        parts = [_vector(problem.dynamics, t, x, u, args), *integrands(t, x, u)]
        if periodic:
            jacobian = jax.jacfwd(lambda x: _vector(problem.dynamics, t, x, u, args))(x)
            parts.append((jacobian @ y[-(count**2) :].reshape(count, count)).ravel())
        return jnp.concatenate(parts)

    sizes = [part.size for part in jax.eval_shape(integrands, 0.0, x0, control(0.0))]
    y = np.concatenate([x0, np.zeros(sum(sizes)), np.eye(count * periodic).ravel()])
    scale = np.abs(np.asarray(solution.state(np.linspace(0, horizon, 50)))).max(axis=0)
    atol = 1e-13 * np.append(np.where(scale > 0, scale, 1), np.ones(y.size - count))
    samples = []
    for begin, end in pairwise(np.unique(control.knots)):
        last = np.nextafter(end, begin)  # the control and the data jump at `end` itself
        times = np.linspace(begin, end, 101)

        def rates(t, y, last=last):
            return np.asarray(field(min(t, last), y, control(min(t, last))))

        run = solve_ivp(rates, (begin, end), y, method, dense_output=True, rtol=1e-11, atol=atol)
        assert run.success, run.message
        y = run.y[:, -1]
        samples.append((times, run.sol(times)[:count].T, control(np.minimum(times, last))))
    times, states, controls = (np.concatenate(part) for part in zip(*samples, strict=True))
    x, *integrals, use, transition = np.split(y, np.cumsum([count, *sizes]))

    misses = use / horizon - np.array([float(each.level) for each in resources])
    misses = np.where([each.equals is None for each in resources], misses, np.abs(misses))
    path = jax.vmap(lambda *inputs: _vector(problem.path_ineq, *inputs, args))
    lower, upper = problem.control_bounds
    excess = [misses, path(times, states, controls), lower - controls, controls - upper]
    if problem.state_bounds is not None:
        lower, upper = map(np.asarray, problem.state_bounds)
        excess += [lower - states, states - upper]
    moduli = np.sort(np.abs(np.linalg.eigvals(transition.reshape([count * periodic] * 2))))[::-1]
    if periodic:
        q = integrals[0] / horizon
        cost = q if problem.objective is None else _vector(problem.objective, q, args)
        excess += [np.abs(x - x0), np.abs(_vector(problem.average_eq, q, args))]
        excess.append(_vector(problem.average_ineq, q, args))
        if problem.max_multiplier is not None:
            excess.append(moduli - problem.max_multiplier)
    else:
        parts = (integrals[0], _vector(problem.terminal_cost, horizon, x, args))
        cost = sum(part for part in parts if part.size)
        excess += [np.abs(_vector(problem.terminal_eq, horizon, x, args)), np.abs(integrals[1])]
        excess += [_vector(problem.terminal_ineq, horizon, x, args), integrals[2]]
    return SimpleNamespace(
        cost=np.squeeze(np.asarray(cost)),
        violation=max(np.max(np.asarray(part), initial=0.0) for part in excess),
        resource_miss=np.max(misses, initial=0.0),
        final_state=x,
        multipliers=moduli,
    )


def confirm(problem, solution, method="DOP853"):
    """Assert that the solution is a success, and that the replay agrees; return the replay."""
    assert solution.success, str(solution.status)
    replayed = replay(problem, solution, method)
    np.testing.assert_allclose(solution.cost, replayed.cost, rtol=1e-6)
    assert replayed.violation < 1e-6
    return replayed
