"""Two larger problems of Betts: one badly scaled, and one stiff with many states."""

import jax.numpy as jnp
import numpy as np

from jaxctl import ControlProblem, Free
from paper_repro.problems import Reference


def reentry_rates(x, u, xp=jnp):
    """In feet, seconds and radians."""
    height, _, latitude, speed, climb, heading = (x[i] for i in range(6))
    attack, bank = u[0] * 180 / np.pi, u[1]
    radius = 20902900 + height
    gravity = 0.14076539e17 / radius**2
    pressure = 0.5 * 0.002378 * xp.exp(-height / 23800) * speed**2 * 2690 / (203000 / 32.174)
    lift = pressure * (0.029244 * attack - 0.20704)
    drag = pressure * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
    eastward = speed * xp.cos(climb) * xp.sin(heading) / (radius * xp.cos(latitude))
    return [
        speed * xp.sin(climb),
        eastward,
        speed * xp.cos(climb) * xp.cos(heading) / radius,
        -drag - gravity * xp.sin(climb),
        lift * xp.cos(bank) / speed + xp.cos(climb) * (speed / radius - gravity / speed),
        lift * xp.sin(bank) / (speed * xp.cos(climb)) + eastward * xp.sin(latitude),
    ]


_STEEPEST = np.radians(89)
shuttle = ControlProblem(
    lambda t, x, u, args: jnp.array(reentry_rates(x, u)),
    [260000, 0, 0, 25600, np.radians(-1), np.radians(90)],
    Free(100, 4000),
    (np.radians([-90, -90]), np.radians([90, 1])),
    terminal_cost=lambda t, x, args: -jnp.degrees(x[2]),
    terminal_eq=lambda t, x, args: jnp.array([x[0] - 80000, x[3] - 2500, x[4] - np.radians(-5)]),
    state_bounds=(
        [0, -np.inf, -_STEEPEST, 1, -_STEEPEST, -np.inf],
        [np.inf, np.inf, _STEEPEST, np.inf, _STEEPEST, np.inf],
    ),
)


def heated_rod(cells=20):
    """Heat both ends of a rod as little as keeps it above a moving profile."""
    width = np.pi / cells

    def profile(x, u):
        return jnp.concatenate([u[:1], x, u[1:]])

    return ControlProblem(
        lambda t, x, u, args: jnp.diff(profile(x, u), 2) / width**2,
        np.zeros(cells - 1),
        5,
        ([-np.inf] * 2, [np.inf] * 2),
        running_cost=lambda t, x, u, args: (width / 2 + 0.001) * u @ u + width * x @ x,
        path_ineq=lambda t, x, u, args: (
            np.sin(width * np.arange(cells + 1)) * jnp.sin(jnp.pi * t / 5) - 0.7 - profile(x, u)
        ),
    )


REFERENCES = {
    "shuttle": Reference(shuttle, -34.1412, -34.1412),
    "heated-rod": Reference(heated_rod(), 0.468160, 0.468160),
}
TOLERANCES = {"shuttle": 1e-4, "heated-rod": 1e-3}
