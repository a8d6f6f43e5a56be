"""More problems of each everyday kind, with answers from closed forms or from SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, linprog

from jaxctl import ControlProblem, Free
from paper_repro.problems import Reference

from .everyday import battery_for

UNBOUNDED = (-np.inf, np.inf)


def _integrator(start, horizon, bounds, **more):
    return ControlProblem(lambda t, x, u, args: u, start, horizon, bounds, **more)


def _effort(t, x, u, args):
    return u @ u


def clipped_demand():
    hours, demand = np.array([0, 1.3, 1.31, 4, 7.7, 9]), np.array([0, 0.5, 3, 0.2, 1.8, 0.0])
    problem = _integrator(
        [0.0],
        9,
        (0, 1),
        running_cost=lambda t, x, u, args: (u[0] - jnp.interp(t, hours, demand)) ** 2,
    )
    unmet = quad(
        lambda t: max(np.interp(t, hours, demand) - 1, 0) ** 2, 0, 9, points=hours, limit=200
    )
    return Reference(problem, unmet[0])


def battery_over(hours):
    draw, time = np.random.default_rng(0), np.arange(hours)
    prices = 60 + 30 * np.sin(2 * np.pi * time / 24) + draw.uniform(-20, 20, hours)
    each = sparse.eye(hours)
    balance = sparse.hstack([-0.9 * each, each, each - sparse.eye(hours, k=-1)])
    bounds = np.repeat([(0, 50), (0, 36.6), (0, 366.2)], hours, axis=0)
    costs = np.concatenate([prices, -prices, 0 * prices])
    return Reference(
        battery_for(prices), linprog(costs, A_eq=balance, b_eq=0 * prices, bounds=bounds).fun
    )


def buying_and_selling():
    def paid(t, x, u, args):
        return jnp.where(u[0] > 0, (1 + t) * u[0], -0.5 * u[0])

    problem = _integrator(
        [0.0], 1, (-2, 2), running_cost=paid, terminal_eq=lambda t, x, args: x - 1
    )
    return Reference(problem, 1.25)


def absolute_error():
    return Reference(_integrator([1.0], 3, (-1, 1), running_cost=lambda t, x, u, _: abs(x[0])), 0.5)


def square_tracking():
    """Each of five steps is met by a ramp of half a time unit, which leaves two triangles."""
    miss = lambda t, x, u, args: abs(x[0] - jnp.floor(t) % 2)  # noqa: E731
    return Reference(_integrator([0.0], 6, (-2, 2), running_cost=miss), 5 / 8)


def demand_charge():
    """A store shaves a load at hourly prices, with a surcharge above 4 kW. Time is in seconds."""
    draw, each = np.random.default_rng(1), np.eye(24)
    load, prices, sums = draw.uniform(1, 6, 24), draw.uniform(1, 3, 24), np.tri(24)

    def paid(t, x, u, args):
        hour = (t // 3600).astype(int)
        power = jnp.asarray(load)[hour] + u[0]
        return (jnp.asarray(prices)[hour] * power + 5 * jnp.maximum(power - 4, 0)) / 3600

    problem = ControlProblem(
        lambda t, x, u, args: u / 3600,
        [2.0],
        86400,
        (-2, 2),
        running_cost=paid,
        state_bounds=(0, 5),
        terminal_eq=lambda t, x, args: x - 2,
    )
    plan = linprog(
        np.append(prices, np.full(24, 5)),
        np.block([[sums, 0 * each], [-sums, 0 * each], [each, -each]]),
        np.concatenate([np.full(24, 3), np.full(24, 2), 4 - load]),
        np.repeat([[1, 0]], 24, axis=1),
        [0],
        np.repeat([(-2, 2), (0, np.inf)], 24, axis=0),
    )
    return Reference(problem, plan.fun + prices @ load)


def slow_zone():
    problem = ControlProblem(
        lambda t, x, u, args: u * jnp.where(x < 0.5, 1, 0.25),
        [0.0],
        Free(0.1, 10),
        (-1, 1),
        terminal_cost=lambda t, x, args: t,
        terminal_eq=lambda t, x, args: x - 1,
    )
    return Reference(problem, 2.5)


def headwind():
    problem = ControlProblem(
        lambda t, x, u, args: u - jnp.where(x > 1, 0.5, 0),
        [0.0],
        2,
        (-5, 5),
        running_cost=_effort,
        terminal_eq=lambda t, x, args: x - 2,
    )
    first = brentq(lambda speed: 1 / speed + 1 / np.hypot(speed, 0.5) - 2, 0.5, 2)
    second = np.hypot(first, 0.5)
    return Reference(problem, first + (second + 0.5) ** 2 / second)


def refraction():
    """The quickest way into slower ground bends at its edge, by Snell's law."""
    problem = ControlProblem(
        lambda t, x, u, args: jnp.where(x[0] < 1, 1, 0.4) * jnp.r_[jnp.cos(u), jnp.sin(u)],
        [0.0, 0.0],
        Free(1, 12),
        (-1.5, 1.5),
        terminal_cost=lambda t, x, args: t,
        terminal_eq=lambda t, x, args: x - 2,
    )
    edge = brentq(lambda y: y / np.hypot(1, y) - (2 - y) / np.hypot(1, 2 - y) / 0.4, 0, 2)
    return Reference(problem, np.hypot(1, edge) + np.hypot(1, 2 - edge) / 0.4)


def damped_swing():
    problem = ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0] - 9.0001 * x[0] - 0.02 * x[1]]),
        [0.0, 0.0],
        31,
        (-1, 1),
        terminal_cost=lambda t, x, args: -x[0],
    )
    turns = np.arange(0, 31, np.pi / 3)
    reach = quad(
        lambda s: np.exp(-0.01 * s) * abs(np.sin(3 * s)) / 3, 0, 31, points=turns, limit=200
    )
    return Reference(problem, -reach[0])


def boundary_layer():
    cost = lambda t, x, u, args: x @ x + 1e-6 * u @ u  # noqa: E731
    return Reference(_integrator([1.0], 1, UNBOUNDED, running_cost=cost), 1e-3)


def _across_the_plane(obstacle):
    return _integrator(
        [0.0, 0.0],
        1,
        ([-3, -3], [3, 3]),
        running_cost=_effort,
        terminal_eq=lambda t, x, args: x - jnp.array([1.0, 0.0]),
        path_ineq=lambda t, x, u, args: obstacle(x),
    )


def thin_walls(obstacle, corners):
    """The shortest way is a broken line over the walls' corners, at a steady speed."""
    legs = np.diff([(0, 0), *corners, (1, 0)], axis=0)
    return Reference(_across_the_plane(obstacle), np.sum(np.hypot(*legs.T)) ** 2)


def _blade(x, centre):
    return 1 - jnp.sum(((x - np.array(centre)) / np.array([0.001, 0.5])) ** 2)


def keep_out(radius, centre, rows):
    """The shortest way is two tangents and an arc, at a steady speed."""
    problem = _across_the_plane(lambda x: rows(x - np.array(centre), radius))
    along = np.array([centre[0], 1 - centre[0]])
    far = np.hypot(along, centre[1])
    arc = np.sum(np.arcsin(radius / far) - np.arctan2(centre[1], along))
    return Reference(problem, (np.sum(np.sqrt(far**2 - radius**2)) + radius * arc) ** 2)


def regulator(a, b, start, horizon):
    def riccati(_, p):
        p = p.reshape(a.shape)
        return (a.T @ p + p @ a - np.outer(p @ b, p @ b) + np.eye(len(a))).ravel()

    method = "Radau" if len(a) < 5 else "DOP853"
    p = solve_ivp(riccati, (0, horizon), np.zeros(a.size), method, rtol=1e-9, atol=1e-12).y[:, -1]
    problem = ControlProblem(
        lambda t, x, u, args: a @ x + b * u[0],
        start,
        horizon,
        UNBOUNDED,
        running_cost=lambda t, x, u, args: x @ x + u @ u,
    )
    return Reference(problem, start @ p.reshape(a.shape) @ start)


def corrugated_target():
    def landing(x, xp):
        return 5 * xp.cos(9 * x + 0.03) + 6

    problem = _integrator(
        [0.0], 1, (-4, 4), running_cost=_effort, terminal_cost=lambda t, x, args: landing(x[0], jnp)
    )
    ends = np.linspace(-4, 4, 800_001)
    return Reference(problem, np.min(ends**2 + landing(ends, np)))


def either_way_round():
    problem = ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0]]),
        [np.pi - 0.01, 0.0],
        1,
        (-60, 60),
        running_cost=_effort,
        terminal_eq=lambda t, x, args: jnp.array([jnp.sin(x[0] / 2), x[1]]),
    )
    return Reference(problem, 12 * (np.pi - 0.01) ** 2)


_CHAIN = np.eye(31, k=1) - 2 * np.eye(31) + np.eye(31, k=-1)
REFERENCES = {
    "clipped-demand": clipped_demand(),
    "battery-year": battery_over(8760),
    "buying-and-selling": buying_and_selling(),
    "absolute-error": absolute_error(),
    "square-tracking": square_tracking(),
    "demand-charge": demand_charge(),
    "slow-zone": slow_zone(),
    "headwind": headwind(),
    "refraction": refraction(),
    "damped-swing": damped_swing(),
    "long-ringing": regulator(np.array([[0, 20], [-20, 0]]), np.array([0, 0.1]), np.ones(2), 15),
    "boundary-layer": boundary_layer(),
    "small-disc": keep_out(0.002, (0.4137, 0.0005), lambda d, r: 1 - d @ d / r**2),
    "disc-ahead": keep_out(0.004, (0.6071, 0.0), lambda d, r: r - jnp.linalg.norm(d)),
    "slalom": thin_walls(
        lambda x: jnp.array([_blade(x, (0.31, 0.4)), _blade(x, (0.68, -0.4))]),
        [(0.31, -0.1), (0.68, 0.1)],
    ),
    "thin-box": thin_walls(
        lambda x: jnp.minimum(0.002 - jnp.abs(x[0] - 0.61), 0.15 - jnp.abs(x[1] + 0.04)),
        [(0.608, 0.11), (0.612, 0.11)],
    ),
    "fast-lag": regulator(np.array([[0, 1], [0, -1e5]]), np.array([0, 1e5]), np.array([1.0, 0]), 2),
    "long-chain": regulator(_CHAIN, np.eye(31)[0], np.ones(31), 3),
    "corrugated-target": corrugated_target(),
    "either-way-round": either_way_round(),
}
