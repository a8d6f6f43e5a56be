"""Problems with phases, waypoints, algebraic equations, rate limits or integer controls."""

import jax.numpy as jnp
import numpy as np

from jaxctl import (
    Algebraic,
    ControlProblem,
    Free,
    Phase,
    PhasedProblem,
    RateLimit,
    Switching,
    Waypoint,
)
from paper_repro.problems import Reference

from .launch import delta_iii


def _orbiting(t, x, u, args):
    thrust, angle = (x["thrust"], u["angle"]) if len(u) else (0.0, 0.0)
    return {
        "radius": x["radial"],
        "radial": x["along"] ** 2 / x["radius"] - 1 / x["radius"] ** 2 + thrust * jnp.sin(angle),
        "along": -x["radial"] * x["along"] / x["radius"] + thrust * jnp.cos(angle),
        "thrust": thrust**2 / 1.5,
        "spent": thrust,
    }


two_burns = PhasedProblem(
    [
        Phase(_orbiting, Free(0.5, 10), {"angle": (-np.pi / 6, np.pi / 6)}),
        Phase(_orbiting, Free(0.5, 50)),
        Phase(_orbiting, Free(0.5, 10), {"angle": (-np.pi, np.pi)}),
    ],
    {"radius": 1, "radial": 0, "along": 1, "thrust": 0.1, "spent": 0},
    terminal_cost=lambda t, x, args: x["spent"],
    terminal_eq=lambda t, x, args: jnp.array([x["radius"] - 3, x["radial"], x["along"] - 3**-0.5]),
)

algebraic_oscillator = ControlProblem(
    lambda t, x, u, args: jnp.array([x[2] * x[0] - x[1] + u[0], x[0]]),
    [0, 1],
    10,
    (-0.75, 1),
    running_cost=lambda t, x, u, args: x[0] ** 2 + x[1] ** 2 + u[0] ** 2,
    algebraic=Algebraic(lambda t, x, u, args: x[1] ** 2 + x[2] - 1, [0.0]),
)


def there_and_back(time):
    """Visit 1 at `time`, and return to rest."""
    return ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0]]),
        [0, 0],
        1,
        (-np.inf, np.inf),
        running_cost=lambda t, x, u, args: u[0] ** 2,
        terminal_eq=lambda t, x, args: x,
        waypoints=[Waypoint(time, eq=lambda t, x, args: x[0] - 1)],
    )


def jerk_limited(ends):
    return ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0]]),
        [0, 0],
        Free(0.5, 10),
        (-1, 1),
        terminal_cost=lambda t, x, args: t,
        terminal_eq=lambda t, x, args: x - jnp.array([1.0, 0.0]),
        rate_limit=RateLimit(-2, 2, initial=ends, final=ends),
    )


def fishing(max_switches, min_dwell=0):
    return ControlProblem(
        lambda t, x, u, args: x * jnp.array([1 - x[1] - 0.4 * u[0], x[0] - 1 - 0.2 * u[0]]),
        [0.5, 0.7],
        12,
        (0, 1),
        running_cost=lambda t, x, u, args: jnp.sum((x - 1) ** 2),
        switching=Switching([0], max_switches, min_dwell),
    )


def _tanks(t, x, u, args):
    inflow = jnp.array([1, 0.5, 2])[u[0].astype(int)]
    return jnp.array([inflow - jnp.sqrt(x[0]), jnp.sqrt(x[0]) - jnp.sqrt(x[1])])


double_tank = ControlProblem(
    _tanks,
    [2, 2],
    10,
    (0, 2),
    running_cost=lambda t, x, u, args: 2 * (x[1] - 3) ** 2,
    switching=Switching([0], max_switches=4),
)

REFERENCES = {
    "delta-iii": Reference(delta_iii, -7529.7123, -7529.7123),
    "jerk-limit": Reference(jerk_limited(0), 0.5 + 4.25**0.5),
    "jerk-limit-free-ends": Reference(jerk_limited(None), 2 * (13 / 12) ** 0.5),
    "fishing-2": Reference(fishing(2), 1.382755),
    "fishing-4": Reference(fishing(4), 1.349674),
    "fishing-6": Reference(fishing(6), 1.346318),
    "double-tank": Reference(double_tank, 4.731814),
    "two-burns": Reference(two_burns, 0.3994878, 0.3995),
    "algebraic-oscillator": Reference(algebraic_oscillator, 2.873304),
    "fixed-waypoint": Reference(there_and_back(0.3), 3 / (0.3 * 0.7) ** 3),
    "free-waypoint": Reference(there_and_back(Free(0.1, 0.9)), 192.0),
}
