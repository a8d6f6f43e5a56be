"""Published problems from the wider field: unstable, stiff, singular or badly scaled."""

import jax.numpy as jnp
import numpy as np

from jaxctl import ControlProblem, Free, PiecewiseConstant
from paper_repro.problems import Reference

UNBOUNDED = (-np.inf, np.inf)


def _tank(t, x, u, args):
    rate = (x[1] + 0.5) * jnp.exp(25 * x[0] / (x[0] + 2))
    return jnp.array([rate - (2 + u[0]) * (x[0] + 0.25), 0.5 - x[1] - rate])


cstr = ControlProblem(
    _tank, [0.09, 0.09], 0.78, UNBOUNDED, running_cost=lambda t, x, u, args: x @ x + 0.1 * u @ u
)


def _rocket(t, x, u, args):
    height, speed, mass = x
    drag = 310 * speed**2 * jnp.exp(-500 * (height - 1))
    return jnp.array([speed, (u[0] - drag) / mass - 1 / height**2, -2 * u[0]])


goddard = ControlProblem(
    _rocket,
    [1, 0, 1],
    Free(0.05, 0.5),
    (0, 3.5),
    terminal_cost=lambda t, x, args: 1 - x[0],
    terminal_eq=lambda t, x, args: x[2] - 0.6,
    state_bounds=([1, 0, 0.6], [np.inf, np.inf, 1]),
)

brachistochrone = ControlProblem(
    lambda t, x, u, args: jnp.array(
        [x[2] * jnp.sin(u[0]), -x[2] * jnp.cos(u[0]), 9.80665 * jnp.cos(u[0])]
    ),
    [0, 10, 0],
    Free(0.5, 10),
    (0, np.pi),
    terminal_cost=lambda t, x, args: t,
    terminal_eq=lambda t, x, args: x[:2] - jnp.array([10, 5]),
)

bryson_denham = ControlProblem(
    lambda t, x, u, args: jnp.array([x[1], u[0]]),
    [0, 1],
    1,
    UNBOUNDED,
    running_cost=lambda t, x, u, args: u[0] ** 2 / 2,
    terminal_eq=lambda t, x, args: x - jnp.array([0, -1]),
    state_bounds=(-np.inf, [0.1, np.inf]),
)


def _fed_batch(t, x, u, args):
    secreted, total, cells, glucose, volume = x
    growth = 21.87 * glucose / ((glucose + 0.4) * (glucose + 62.5))
    expression = glucose * jnp.exp(-5 * glucose) / (0.1 + glucose)
    secretion = 4.75 * growth / (0.12 + growth)
    dilution = u[0] / volume
    return jnp.array(
        [
            secretion * (total - secreted) - dilution * secreted,
            expression * cells - dilution * total,
            (growth - dilution) * cells,
            dilution * (20 - glucose) - 7.3 * growth * cells,
            u[0],
        ]
    )


park_ramirez = ControlProblem(
    _fed_batch, [0, 0, 1, 5, 1], 15, (0, 2), terminal_cost=lambda t, x, args: -x[0] * x[4]
)


def _cart(t, x, u, args):
    sin, cos = jnp.sin(x[2]), jnp.cos(x[2])
    push, inertia = u[0] + 0.15 * x[3] ** 2 * sin, 1 + 0.3 * sin**2
    return jnp.array(
        [
            x[1],
            (push + 0.3 * 9.81 * sin * cos) / inertia,
            x[3],
            -(push * cos + 1.3 * 9.81 * sin) / (0.5 * inertia),
        ]
    )


cart_pole = ControlProblem(
    _cart,
    [0, 0, 0, 0],
    2,
    (-20, 20),
    running_cost=lambda t, x, u, args: u[0] ** 2,
    terminal_eq=lambda t, x, args: x - jnp.array([1, 0, jnp.pi, 0]),
    state_bounds=([-2, -np.inf, -np.inf, -np.inf], [2, np.inf, np.inf, np.inf]),
)

hypersensitive = ControlProblem(
    lambda t, x, u, args: u - x**3,
    [1.5],
    50,
    (-50, 50),
    running_cost=lambda t, x, u, args: (x @ x + u @ u) / 2,
    terminal_eq=lambda t, x, args: x - 1,
)

# Row i holds the cubic in u that gives rate constant i.
_RATE_CUBICS = np.array(
    [
        [2.918487e-3, -8.045787e-3, 6.749947e-3, -1.416647e-3],
        [9.509977, -35.00994, 42.83329, -17.33333],
        [26.82093, -95.56079, 113.0398, -44.29997],
        [208.7241, -719.8052, 827.7466, -316.6655],
        [1.350005, -6.850027, 12.16671, -6.666689],
        [1.921995e-2, -7.945320e-2, 0.1105666, -5.033333e-2],
        [0.1323596, -0.4696255, 0.5539323, -0.2166664],
        [7.339981, -25.27328, 29.93329, -11.99999],
        [-0.3950534, 1.679353, -1.777829, 0.4974987],
        [-2.504665e-5, 1.005854e-2, -1.986696e-2, 9.833470e-3],
    ]
).tolist()


def _blend(t, x, u, args):
    k = [a + u[0] * (b + u[0] * (c + u[0] * d)) for a, b, c, d in _RATE_CUBICS]
    leaving = (k[3] + k[4] + k[7] + k[8]) * x[4]
    return jnp.array(
        [
            -k[0] * x[0],
            k[0] * x[0] - (k[1] + k[2]) * x[1] + k[3] * x[4],
            k[1] * x[1],
            k[4] * x[4] - k[5] * x[3],
            k[2] * x[1] + k[5] * x[3] - leaving + k[6] * x[5] + k[9] * x[6],
            k[7] * x[4] - k[6] * x[5],
            k[8] * x[4] - k[9] * x[6],
        ]
    )


catalyst = ControlProblem(
    _blend, [1, 0, 0, 0, 0, 0, 0], 2000, (0.6, 0.9), terminal_cost=lambda t, x, args: -x[6]
)

_MASS, _GRAVITY, _STEEPEST = 5.6, 32.2, np.radians(75)


def _pressure(speed):
    return 0.5 * 0.002378 * 45.09703 * speed**2


def _glider(t, x, u, args):
    _, _, height, speed, climb, heading = x
    lift = _pressure(speed) * u[0] / _MASS
    drag = _pressure(speed) * (0.00873 + 0.045 * u[0] ** 2) / _MASS
    sin, cos = jnp.sin(climb), jnp.cos(climb)
    east, north = jnp.sin(heading), jnp.cos(heading)
    gust = args["shear"] * speed * sin
    return jnp.array(
        [
            speed * cos * east + args["shear"] * height,
            speed * cos * north,
            speed * sin,
            -drag - _GRAVITY * sin - gust * cos * east,
            (lift * jnp.cos(u[1]) - _GRAVITY * cos + gust * sin * east) / speed,
            (lift * jnp.sin(u[1]) - gust * north) / (speed * cos),
        ]
    )


def _launch(args):
    return jnp.concatenate([jnp.zeros(3), args["launch"]])


def _load_limits(t, x, u, args):
    load = _pressure(x[3]) * u[0] / (_MASS * _GRAVITY)
    return jnp.array([load - 5, -2 - load])


soaring = ControlProblem(
    _glider,
    _launch,
    Free(10, 30),
    ([0, -_STEEPEST], [1.5, _STEEPEST]),
    terminal_cost=lambda t, x, args: args["shear"],
    terminal_eq=lambda t, x, args: x - _launch(args) - jnp.array([0, 0, 0, 0, 0, 2 * jnp.pi]),
    path_ineq=_load_limits,
    state_bounds=(
        [-np.inf, -np.inf, 0, 10, -_STEEPEST, -np.inf],
        [np.inf, np.inf, np.inf, 350, _STEEPEST, np.inf],
    ),
    args={
        "shear": Free(0.005, 0.15),
        "launch": Free([10, -_STEEPEST, -np.pi], [350, _STEEPEST, np.pi]),
    },
)

REFERENCES = {
    "cstr": Reference(cstr, 0.1330957, 0.133094, "a local optimum at 0.244434"),
    "goddard": Reference(goddard, -0.012837, -0.01283, "the cost is 1 - h"),
    "brachistochrone": Reference(brachistochrone, 1.8016031),
    "bryson-denham": Reference(bryson_denham, 40 / 9),
    "park-ramirez": Reference(park_ramirez, -32.6951, -32.68687, "published on 45 stages"),
    "cart-pole": Reference(cart_pole, 57.9557, 58.84, "a local optimum at 58.8077"),
    "hypersensitive": Reference(hypersensitive, 1.3308069),
    "catalyst": Reference(catalyst, -10.09416e-3, -10.0942e-3, "on 10 constant stages"),
    "soaring": Reference(soaring, 0.0635869, 0.0635870),
}


# How near the checked value counts as reaching it, where that is not 1e-4.
TOLERANCES = {"goddard": 1e-3, "cart-pole": 1e-3, "hypersensitive": 1e-3, "park-ramirez": 5e-4}

# Arguments to `solve`: the catalyst's checked value is for this control.
SETTINGS = {"catalyst": {"control": PiecewiseConstant(10)}}
