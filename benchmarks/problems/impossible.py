"""Problems that ask too much. Each has one limit which, if eased, gives a solvable neighbour."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxctl import ControlProblem, Free

inf = np.inf


class Impossible(NamedTuple):
    """`build` takes the limit. The conflict has each of `causes`, and none of `bystanders`.

    `goal` is a final state to draw a straight line to, for a solver that needs a guess.
    """

    build: Callable[[float], ControlProblem]
    impossible: float
    solvable: float
    causes: tuple[str, ...]
    bystanders: tuple[str, ...]
    goal: tuple[float, ...]


def _elapsed(t, x, args):
    return t


def _effort(t, x, u, args):
    return u @ u


def _reach(*goal):
    return lambda t, x, args: x[: len(goal)] - np.array(goal)


def sled(fastest):
    """10 m in at most 4 s."""
    return ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0]]),
        [0.0, 0.0],
        Free(1, 4),
        (-50, 50),
        terminal_cost=_elapsed,
        terminal_eq=_reach(10),
        state_bounds=([-5, -fastest], [90, fastest]),
    )


def drone(fastest):
    """30 m round two masts in at most 8 s. The state is place, velocity, roll, pitch and thrust."""
    masts = np.array([[10, 0.5], [20, 4.5]])

    def rates(t, x, u, args):
        v, roll, pitch, thrust = x[3:6], x[6], x[7], x[8]
        speed = jnp.sqrt(v @ v + 0.01)
        aim = [jnp.sin(pitch) * jnp.cos(roll), -jnp.sin(roll), jnp.cos(pitch) * jnp.cos(roll)]
        push = thrust / 1.5 * jnp.array(aim) - np.array([0, 0, 9.81]) - speed * v / 30
        lag = (30 * u[:1] * (1 - 0.012 * speed) - thrust) / 0.15
        return jnp.concatenate([v, push, u[1:], lag])

    most = np.array([inf, inf, 8, fastest, inf, inf, 0.6, 0.6, inf])
    return ControlProblem(
        rates,
        [0, 0, 2, 0, 0, 0, 0, 0, 1.5 * 9.81],
        Free(1, 8),
        ([0, -3, -3], [1, 3, 3]),
        terminal_cost=_elapsed,
        terminal_eq=_reach(30, 4, 5, 0, 0, 0, 0, 0),
        path_ineq=lambda t, x, u, args: 2.5**2 - jnp.sum((x[:2] - masts) ** 2, axis=1),
        state_bounds=(np.where(np.arange(9) == 2, 1, -most), most),
    )


def oven(power):
    """A load is to reach 450 K in an hour, through a wall that loses heat."""

    def rates(t, x, u, args):
        passed = 20 * (x[0] - x[1])
        return jnp.array([(u[0] - passed - 5 * (x[0] - 293)) / 4e3, passed / 8e3])

    return ControlProblem(
        rates,
        [293.0, 293.0],
        3600,
        (0, power),
        running_cost=_effort,
        terminal_eq=lambda t, x, args: x[1:] - 450,
        state_bounds=([250, 250], [900, 600]),
    )


def lander(dry_mass):
    """A fall from 1 km at 60 m/s is to end softly, on the fuel above the dry mass."""
    return ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0] / x[2] - 1.62, -u[0] / 3000]),
        [1000.0, -60.0, 1000.0],
        Free(5, 100),
        (0, 6000),
        terminal_cost=lambda t, x, args: -x[2],
        terminal_eq=_reach(0, 0),
        state_bounds=([-50, -200, dry_mass], [5000, 200, 2000]),
    )


def swing_up(torque):
    """A pendulum has time for about one swing."""
    return ControlProblem(
        lambda t, x, u, args: jnp.array([x[1], u[0] - jnp.sin(x[0])]),
        [0.0, 0.0],
        Free(1, 6),
        (-torque, torque),
        terminal_cost=_elapsed,
        terminal_eq=_reach(np.pi, 0),
        state_bounds=([-inf, -5], [inf, 5]),
    )


def lane(half_width):
    """A car must pass a round island that is 1.5 m wide on its narrower side."""
    return ControlProblem(
        lambda t, x, u, args: jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]),
        [0.0, 0.0, 0.0],
        10,
        ([0, -2], [5, 2]),
        running_cost=_effort,
        terminal_eq=_reach(12, 0),
        path_ineq=lambda t, x, u, args: 2**2 - (x[0] - 6) ** 2 - (x[1] + 0.5) ** 2,
        state_bounds=([-20, -half_width, -inf], [40, half_width, inf]),
    )


def batch(purity):
    """A gives B, and B decays. Heat speeds up the decay more."""

    def rates(t, x, u, args):
        made, lost = 4e3 * jnp.exp(-2500 / u[0]) * x[0] ** 2, 6.2e5 * jnp.exp(-5000 / u[0]) * x[1]
        return jnp.array([-made, made - lost])

    return ControlProblem(
        rates,
        [1.0, 0.0],
        Free(0.1, 1),
        (298, 398),
        terminal_cost=_elapsed,
        terminal_ineq=lambda t, x, args: purity - x[1:],
        state_bounds=([-0.5, -0.5], [2, 2]),
    )


def crane(rail):
    """The trolley is to stop beyond the end of its rail."""

    def rates(t, x, u, args):
        return jnp.array([x[2], x[3], u[0], -2 * jnp.sin(x[1]) - u[0] * jnp.cos(x[1]) / 5])

    return ControlProblem(
        rates,
        np.zeros(4),
        12,
        (-3, 3),
        running_cost=_effort,
        terminal_eq=_reach(8, 0, 0, 0),
        state_bounds=([-1, -1, -6, -inf], [rail, 1, 6, inf]),
    )


def reservoir(pump):
    """A pump is to keep a tank from running dry through a day's demand."""
    return ControlProblem(
        lambda t, x, u, args: u - 30 - 25 * jnp.sin(2 * np.pi * t / 24),
        [100.0],
        24,
        (0, pump),
        running_cost=_effort,
        state_bounds=(10, 400),
    )


def rod(hottest):
    """The far end of a rod is to be heated through the near end, which must not get too hot."""

    def rates(t, x, u, args):
        return 50 * jnp.diff(jnp.concatenate([x[:1] + u / 10, x, x[-1:]]), 2)

    return ControlProblem(
        rates,
        np.zeros(10),
        1,
        (-100, 100),
        running_cost=_effort,
        terminal_ineq=lambda t, x, args: 1 - x[-1:],
        state_bounds=(np.full(10, -1), [hottest, *[inf] * 9]),
    )


PROBLEMS = {
    "sled": Impossible(
        sled, 2, 3, ("state_bounds[1]", "horizon", "terminal_eq[0]"), ("state_bounds[0]",), (10, 0)
    ),
    "drone": Impossible(
        drone,
        3.5,
        15,
        ("state_bounds[3]", "horizon", "terminal_eq[0]"),
        ("state_bounds[2]", "terminal_eq[2]"),
        (30, 4, 5, 0, 0, 0, 0, 0, 1.5 * 9.81),
    ),
    "oven": Impossible(
        oven,
        800,
        1500,
        ("control_bounds[0]", "terminal_eq[0]", "horizon"),
        ("state_bounds[0]", "state_bounds[1]"),
        (450, 450),
    ),
    "lander": Impossible(
        lander,
        985,
        950,
        ("state_bounds[2]", "terminal_eq[1]"),
        ("state_bounds[0]", "state_bounds[1]"),
        (0, 0, 970),
    ),
    "swing-up": Impossible(
        swing_up,
        0.3,
        1.2,
        ("control_bounds[0]", "horizon", "terminal_eq[0]"),
        ("state_bounds[1]",),
        (np.pi, 0),
    ),
    "lane": Impossible(
        lane, 1, 2, ("path_ineq", "state_bounds[1]"), ("state_bounds[0]",), (12, 0, 0)
    ),
    "batch": Impossible(
        batch,
        0.7,
        0.55,
        ("terminal_ineq[0]", "horizon"),
        ("state_bounds[0]", "state_bounds[1]"),
        (0.2, 0.7),
    ),
    "crane": Impossible(
        crane,
        7,
        9,
        ("state_bounds[0]", "terminal_eq[0]"),
        ("state_bounds[1]", "state_bounds[2]", "control_bounds[0]", "horizon", "terminal_eq[1]"),
        (8, 0, 0, 0),
    ),
    "reservoir": Impossible(
        reservoir, 34, 45, ("control_bounds[0]", "state_bounds[0]"), ("horizon",), (100,)
    ),
    "rod": Impossible(
        rod,
        1.2,
        2,
        ("state_bounds[0]", "terminal_ineq[0]", "horizon"),
        tuple(f"state_bounds[{place}]" for place in range(1, 10)),
        (1,) * 10,
    ),
}
