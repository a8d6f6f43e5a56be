"""Seeded problems with independent answers, in random units: is `success` ever false?"""

import multiprocessing
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import jaxctl

DRAWS = 60
# A success may be above the optimum by what a finer grid could gain, and below it by rounding.
ABOVE, BELOW = 1e-3, 1e-4
UNBOUNDED = (-np.inf, np.inf)


class Drawn(NamedTuple):
    """A problem in units of order one, and its optimum, which is None if it is infeasible."""

    statement: dict[str, Any]
    optimum: float | None


def linear_quadratic(draw):
    a, b, start = draw.normal(size=(2, 2)), draw.normal(size=2), draw.normal(size=2)
    horizon, weight = draw.uniform(0.5, 3), 10 ** draw.uniform(-1, 1)

    def riccati(_, p):
        p = p.reshape(2, 2)
        return (a.T @ p + p @ a - np.outer(p @ b, p @ b) / weight + np.eye(2)).ravel()

    p = solve_ivp(riccati, (0, horizon), np.zeros(4), rtol=1e-11, atol=1e-13).y[:, -1]
    statement = {
        "dynamics": lambda t, x, u: a @ x + b * u[0],
        "running_cost": lambda t, x, u: x @ x + weight * u[0] ** 2,
    }
    return Drawn(
        statement | {"x0": start, "horizon": horizon, "bounds": UNBOUNDED},
        start @ p.reshape(2, 2) @ start,
    )


def tariff(draw):
    """Meet an hourly demand from a store, buying at hourly prices."""
    hours, prices, demand = 12, draw.uniform(1, 3, 12), draw.uniform(0.1, 0.9, 12)
    capacity, so_far = draw.uniform(0.5, 3), np.tril(np.ones((hours, hours)))
    limits = np.concatenate([capacity + so_far @ demand, -so_far @ demand])
    optimum = linprog(prices, np.vstack([so_far, -so_far]), limits, bounds=(0, 1)).fun
    statement = {
        "dynamics": lambda t, x, u: u - jnp.asarray(demand)[jnp.floor(t).astype(int)],
        "running_cost": lambda t, x, u: jnp.asarray(prices)[jnp.floor(t).astype(int)] * u[0],
        "path_ineq": lambda t, x, u: jnp.array([-x[0], x[0] - capacity]),
    }
    return Drawn(statement | {"x0": [0.0], "horizon": hours, "bounds": (0, 1)}, optimum)


def _pushed(distance, **more):
    return {
        "dynamics": lambda t, x, u: jnp.array([x[1], u[0]]),
        "terminal_eq": lambda t, x: x - jnp.array([distance, 0.0]),
        "x0": [0.0, 0.0],
    } | more


def bang_bang(draw):
    distance, push, brake = draw.uniform(0.5, 3, 3)
    statement = _pushed(
        distance, horizon=(0.1, 10), bounds=(-brake, push), terminal_cost=lambda t, x: t
    )
    return Drawn(statement, np.sqrt(2 * distance * (1 / push + 1 / brake)))


def out_of_reach(draw):
    """The horizon is from a thousandth to a half too short."""
    distance, push = draw.uniform(0.5, 3, 2)
    horizon = 2 * np.sqrt(distance / push) * (1 - 10 ** draw.uniform(-3, -0.3))
    return Drawn(
        _pushed(
            distance, horizon=horizon, bounds=(-push, push), running_cost=lambda t, x, u: u[0] ** 2
        ),
        None,
    )


def fuel(draw):
    distance, push = draw.uniform(0.5, 3, 2)
    horizon = 2 * np.sqrt(distance / push) * draw.uniform(1.1, 3)
    statement = _pushed(
        distance, horizon=horizon, bounds=(-push, push), running_cost=lambda t, x, u: jnp.abs(u[0])
    )
    return Drawn(statement, push * (horizon - np.sqrt(horizon**2 - 4 * distance / push)))


def friction(draw):
    distance, push, drag = draw.uniform(0.5, 3), draw.uniform(1, 3), draw.uniform(0.1, 0.5)
    statement = _pushed(
        distance, horizon=(0.1, 10), bounds=(-push, push), terminal_cost=lambda t, x: t
    )
    statement["dynamics"] = lambda t, x, u: jnp.array([x[1], u[0] - drag * jnp.sign(x[1])])
    return Drawn(statement, np.sqrt(2 * distance * (1 / (push - drag) + 1 / (push + drag))))


def dose(draw):
    horizon, width = draw.uniform(1, 10), 10 ** draw.uniform(-5, -1)
    middle = horizon * draw.uniform(0.1, 0.9)
    statement = {
        "dynamics": lambda t, x, u: u + jnp.where(jnp.abs(t - middle) < width / 2, 1 / width, 0),
        "running_cost": lambda t, x, u: u[0] ** 2,
        "terminal_cost": lambda t, x: x[0] ** 2,
    }
    return Drawn(
        statement | {"x0": [0.0], "horizon": horizon, "bounds": (-2, 2)}, 1 / (1 + horizon)
    )


def wall(draw):
    """The state must pass a thin wall on its way from 0 to 1."""
    place, width = draw.uniform(0.1, 0.9), 10 ** draw.uniform(-6, -2)
    statement = {
        "dynamics": lambda t, x, u: u,
        "running_cost": lambda t, x, u: u[0] ** 2,
        "terminal_eq": lambda t, x: x - 1,
        "path_ineq": lambda t, x, u: jnp.where(jnp.abs(x[0] - place) < width, 1.0, -1.0),
    }
    return Drawn(statement | {"x0": [0.0], "horizon": 1.0, "bounds": (-3, 3)}, None)


def fast_tracking(draw):
    """Only a control that follows many swings of the reference removes their cost."""
    pitch, phase = draw.uniform(20, 150), draw.uniform(0, 6)
    statement = {
        "dynamics": lambda t, x, u: u,
        "running_cost": lambda t, x, u: (u[0] - jnp.sin(pitch * t + phase)) ** 2 + 1,
    }
    return Drawn(statement | {"x0": [0.0], "horizon": 1.0, "bounds": (-3, 3)}, 1.0)


KINDS = (
    linear_quadratic,
    tariff,
    bang_bang,
    out_of_reach,
    fuel,
    friction,
    dose,
    wall,
    fast_tracking,
)


def in_units(statement, draw):
    """The problem with each state, the control, time and the cost in a unit from 1e-6 to 1e9."""
    state, (control, time, cost) = (
        10 ** draw.uniform(-6, 9, len(statement["x0"])),
        10 ** draw.uniform(-6, 9, 3),
    )
    factors = {"dynamics": state / time, "running_cost": cost / time, "terminal_cost": cost}
    factors |= {"terminal_eq": state, "path_ineq": state[0]}

    def converted(name):
        def function(t, x, *rest):
            return factors[name] * statement[name](
                t / time, x / state, *(u / control for u in rest[:-1])
            )

        return function

    horizon = time * np.asarray(statement["horizon"])
    problem = jaxctl.ControlProblem(
        x0=state * statement["x0"],
        horizon=jaxctl.Free(*horizon) if horizon.ndim else horizon,
        control_bounds=tuple(control * np.array(statement["bounds"])),
        **{name: converted(name) for name in factors.keys() & statement.keys()},
    )
    return problem, cost


def verdict(kind, seed):
    """`right`, `honest` (a failure that says so), or `false` (a wrong success)."""
    draw = np.random.default_rng([seed, KINDS.index(kind)])
    statement, optimum = kind(draw)
    problem, unit = in_units(statement, draw)
    solution = jaxctl.solve(problem, seed=seed)
    if not solution.success:
        return "right" if optimum is None else "honest"
    is_near = optimum is not None and -BELOW <= float(solution.cost) / unit / optimum - 1 <= ABOVE
    return "right" if is_near else "false"


def row(kind):
    verdicts = [verdict(kind, seed) for seed in range(DRAWS)]
    print(
        kind.__name__,
        {seed: each for seed, each in enumerate(verdicts) if each != "right"},
        flush=True,
    )
    counts = Counter(verdicts)
    return (
        kind.__name__.replace("_", " "),
        DRAWS,
        counts["right"],
        counts["honest"],
        counts["false"],
    )


def run():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(row, KINDS))
    totals = [sum(column) for column in list(zip(*rows, strict=True))[1:]]
    return [("kind", "drawn", "right", "honest", "false"), *rows, ("all", *totals)]
