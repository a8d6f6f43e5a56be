"""Small problems as engineers write them: with tables, kinks, jumps and long horizons."""

import jax.numpy as jnp
import numpy as np

from jaxctl import ControlProblem, Free
from paper_repro.problems import Reference

_PRICES = np.array([
    42, 38, 35, 33, 34, 41, 58, 86, 95, 74, 60, 52,
    45, 40, 43, 51, 68, 102, 128, 110, 84, 66, 55, 47,
], float)  # fmt: skip
_OUTSIDE = np.array([
    50, 50, 50, 50, 45, 45, 45, 60, 60, 63, 64, 45,
    45, 50, 52, 53, 53, 54, 54, 53, 52, 51, 50, 45,
], float)  # fmt: skip


def battery_for(prices):
    """Charge and discharge a store at hourly prices."""
    prices = jnp.asarray(prices)
    return ControlProblem(
        lambda t, x, u, args: 0.9 * u[0] - u[1],
        [0.0],
        len(prices),
        ([0, 0], [50, 36.6]),
        running_cost=lambda t, x, u, args: prices[jnp.floor(t).astype(int)] * (u[0] - u[1]),
        state_bounds=(0, 366.2),
    )


def _comfort(t, x, u, args):
    hour = t / 3600
    occupied = ((hour >= 7) & (hour < 11)) | ((hour >= 13) & (hour < 17))
    return jnp.array([jnp.where(occupied, 68, 55) - x[0], x[0] - jnp.where(occupied, 70, 75)])


thermostat = ControlProblem(
    lambda t, x, u, args: (
        (0.05 * (jnp.interp(t / 3600, np.arange(24), _OUTSIDE) - x) + 3 * u) / 3600
    ),
    [60.0],
    86400,
    (0, 1),
    running_cost=lambda t, x, u, args: (
        jnp.where((t >= 7 * 3600) & (t < 21 * 3600), 200, 0.05) * u[0] / 3600
    ),
    path_ineq=_comfort,
)

short_dose = ControlProblem(
    lambda t, x, u, args: u + jnp.where((t > 37.3) & (t < 37.4), 10, 0),
    [0.0],
    100,
    (-9, 9),
    running_cost=lambda t, x, u, args: u[0] ** 2,
    terminal_cost=lambda t, x, args: x[0] ** 2,
)

fuel = ControlProblem(
    lambda t, x, u, args: u - x,
    [-1.0],
    1,
    (-1, 1),
    running_cost=lambda t, x, u, args: jnp.abs(u[0]),
    terminal_eq=lambda t, x, args: x,
)

thrust_norm = ControlProblem(
    lambda t, x, u, args: jnp.concatenate([x[2:], u]),
    np.zeros(4),
    10,
    ([-1, -1], [1, 1]),
    running_cost=lambda t, x, u, args: jnp.linalg.norm(u),
    path_ineq=lambda t, x, u, args: jnp.linalg.norm(u) - 1,
    terminal_eq=lambda t, x, args: x - jnp.array([3, 4, 0, 0]),
)

dry_friction = ControlProblem(
    lambda t, x, u, args: jnp.array([x[1], u[0] - 5.886 * jnp.sign(x[1])]),
    [0.0, 0.0],
    Free(0.05, 4),
    (-400, 400),
    terminal_cost=lambda t, x, args: t,
    terminal_eq=lambda t, x, args: x - jnp.array([10, 0]),
)

_time = Free(0.1, 5)
shared_time = ControlProblem(
    lambda t, x, u, args: args * u,
    [0.0],
    _time,
    (-10, 10),
    running_cost=lambda t, x, u, args: u[0] ** 2 / 2,
    terminal_cost=lambda t, x, args: t,
    terminal_eq=lambda t, x, args: x - 1,
    args=_time,
)

qubit = ControlProblem(
    lambda t, x, u, args: -0.5j * jnp.array([[1, u[0] - 1j * u[1]], [u[0] + 1j * u[1], -1]]) @ x,
    [1 + 0j, 0],
    4,
    ([-2, -2], [2, 2]),
    running_cost=lambda t, x, u, args: u @ u,
    terminal_cost=lambda t, x, args: 20 * jnp.abs(x[0]) ** 2,
)


def _heavy_cart(t, x, u, args):
    sin, cos = jnp.sin(x[2]), jnp.cos(x[2])
    push, mass = u[0] + 0.25 * sin * x[3] ** 2, 2 + 0.5 * sin**2
    swing = -(push * cos + 24.525 * sin) / (0.5 * mass)
    return jnp.array([x[1], (push + 4.905 * cos * sin) / mass, x[3], swing])


heavy_cart = ControlProblem(
    _heavy_cart,
    np.zeros(4),
    2,
    (-100, 100),
    running_cost=lambda t, x, u, args: u[0] ** 2,
    terminal_eq=lambda t, x, args: x - jnp.array([0.8, 0, jnp.pi, 0]),
)


def swing(turns):
    return ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0] - x[0]]),
        [0.0, 0.0],
        2 * np.pi * turns,
        (-1, 1),
        terminal_cost=lambda t, x, args: -x[0],
    )


fast_reference = ControlProblem(
    lambda t, x, u, args: u,
    [0.0],
    1,
    (-9, 9),
    running_cost=lambda t, x, u, args: (u[0] - jnp.sin(80 * jnp.pi * t)) ** 2 + 1,
)

# Each value is a closed form, a linear program's, or the best of many CasADi starts.
REFERENCES = {
    "battery": Reference(battery_for(_PRICES), -16656.6),
    "thermostat": Reference(thermostat, 338.047),
    "short-dose": Reference(short_dose, 1 / 101),
    "fuel": Reference(fuel, -np.log(1 - 1 / np.e)),
    "thrust-norm": Reference(thrust_norm, 10 - 80**0.5),
    "dry-friction": Reference(dry_friction, 0.316262),
    "shared-time": Reference(shared_time, 1.475576),
    "qubit": Reference(qubit, 2.349696),
    "heavy-cart": Reference(heavy_cart, 225.554),
    "swing-20": Reference(swing(20), -80.0),
    "swing-100": Reference(swing(100), -400.0),
    "fast-reference": Reference(fast_reference, 1.0),
}
TOLERANCES = dict.fromkeys(REFERENCES, 1e-3)
