"""A car whose engine is a map of throttle and speed, written in several ways.

The map is concave in the throttle, so with a linear table the best throttle rests on its nodes.
"""

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.interpolate import RegularGridInterpolator
from jax.scipy.ndimage import map_coordinates

import jaxctl


def thrust(throttle, speed):
    return 10 * (1 - (1 - throttle) ** 2) * (1 - 0.012 * speed - 0.0002 * speed**2)


THROTTLES, SPEEDS = np.linspace(0, 1, 6), np.linspace(0, 25, 6)
MAP = thrust(THROTTLES[:, None], SPEEDS)
# The same map with two more axes, along which it changes a little.
_FACTORS = np.array([1.0, 0.995, 0.98])
_WIDE = (THROTTLES, SPEEDS, np.array([-1.0, 40, 300]), np.array([-1.0, 4, 25]))


def _of_four(throttle, speed):
    values = MAP[..., None, None] * np.outer(_FACTORS, _FACTORS)
    point = (throttle, speed, speed**2 / 3, throttle * speed)
    return RegularGridInterpolator(_WIDE, values)(point)


ENGINES = {
    "a smooth formula": thrust,
    "RegularGridInterpolator": lambda *at: RegularGridInterpolator((THROTTLES, SPEEDS), MAP)(at),
    "map_coordinates": lambda u, v: map_coordinates(MAP, [5 * u, v / 5], 1, "nearest"),
    "vmap of interp": lambda u, v: jnp.interp(
        u, THROTTLES, jax.vmap(lambda row: jnp.interp(v, SPEEDS, row))(MAP)
    ),
    "interpax, cubic": interpax.Interpolator2D(THROTTLES, SPEEDS, MAP, "cubic"),
    "RegularGridInterpolator, four axes": _of_four,
}


def car(engine):
    """Cover 110 m in 10 s on the least fuel."""
    return jaxctl.ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], ENGINES[engine](u[0], x[1]) - 0.01 * x[1] ** 2]),
        x0=[0.0, 1.0],
        horizon=10.0,
        control_bounds=(0.0, 1.0),
        running_cost=lambda t, x, u, args: u[0] + 0.3 * u[0] ** 2,
        terminal_eq=lambda t, x, args: x[0] - 110,
    )
