"""Small nonlinear problems with a dwell time, and their optima from trying every sequence.

Each model is written once for NumPy and `jax.numpy`. The trial of every sequence is a plain
Runge-Kutta integration in NumPy, which shares no code with jaxctl.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxctl

_STEPS = 32


class Switched(NamedTuple):
    """`rates(xp, t, x, mode, p)` ends with the running cost. `dwell` counts intervals."""

    rates: Callable
    x0: list
    horizon: float
    modes: int
    intervals: int
    dwell: int
    p: np.ndarray
    bounds: tuple = (-np.inf, np.inf)

    @property
    def control(self):
        return jaxctl.PiecewiseConstant(self.intervals)

    def problem(self):
        def rates(t, x, u, p):
            return jnp.stack(self.rates(jnp, t, x, u[0], p))

        return jaxctl.ControlProblem(
            lambda *at: rates(*at)[:-1],
            self.x0,
            self.horizon,
            (0, self.modes - 1),
            running_cost=lambda *at: rates(*at)[-1],
            state_bounds=self.bounds,
            args=self.p,
            switching=jaxctl.Switching([0], min_dwell=self.dwell * self.horizon / self.intervals),
        )

    def sequences(self):
        """Each one whose dwells all last long enough."""
        ending = [[()]] + [[] for _ in range(self.intervals)]
        for end in range(self.dwell, self.intervals + 1):
            for length in range(self.dwell, end + 1):
                for head in ending[end - length]:
                    others = (mode for mode in range(self.modes) if head[-1:] != (mode,))
                    ending[end] += [head + (mode,) * length for mode in others]
        return np.array(ending[-1], float)

    def least_cost(self):
        """It is infinite if no sequence keeps to the bounds."""
        sequences, h = self.sequences(), self.horizon / self.intervals / _STEPS
        y = np.tile(np.append(self.x0, 0.0)[:, None], len(sequences))
        lower, upper = (np.reshape(side, (-1, 1)) for side in self.bounds)
        is_inside = np.ones(len(sequences), bool)
        for step in range(self.intervals * _STEPS):
            t, mode, slopes = step * h, sequences[:, step // _STEPS], [0.0]
            for share in (0, 0.5, 0.5, 1):
                x = (y + share * h * slopes[-1])[:-1]
                slopes.append(np.stack(self.rates(np, t + share * h, x, mode, self.p)))
            y = y + h * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6
            is_inside &= np.all((y[:-1] >= lower) & (y[:-1] <= upper), axis=0)
        return np.min(y[-1], where=is_inside, initial=np.inf)


def _fishing(xp, t, x, on, p):
    prey, hunters = x[0] * (1 - x[1] - 0.4 * p[0] * on), x[1] * (x[0] - 1 - 0.2 * p[1] * on)
    return prey, hunters, (x[0] - p[2]) ** 2 + (x[1] - 1) ** 2


def _pendulum(xp, t, x, mode, p):
    push = 0.6 * p[0] * (mode - 1)
    return x[1], push - xp.sin(x[0]) - 0.1 * p[1] * x[1], xp.cos(x[0]) + 0.1 * p[2] * push**2


def _heat_pump(xp, t, x, on, p):
    heat = on * 9 * p[0] / (1 + x[0] / 60)
    price = 1 + 0.5 * xp.sin(0.5 * p[1] * t) + 0.3 * xp.cos(1.3 * p[2] * t)
    return heat - 0.05 * x[0] - xp.sin(t / 3) ** 2, price * on


def _oscillator(xp, t, x, on, p):
    force = p[0] * (1 - x[0] ** 2) * x[1] - x[0] + 1.5 * p[1] * (2 * on - 1)
    return x[1], force, (x[0] - xp.sin(p[2] * t)) ** 2 + 0.1 * x[1] ** 2


def _tanks(xp, t, x, mode, p):
    between, out = p[0] * xp.sqrt(x[0]), xp.sqrt(x[1])
    return (
        0.5 + 0.75 * mode - between,
        between - out,
        (x[1] - 2 - 0.5 * p[1] * xp.sin(p[2] * t)) ** 2,
    )


def _reactor(xp, t, x, on, p):
    rate = p[0] * x[0] * xp.exp(x[1] / (1 + x[1] / 20)) / 10
    return 1 - x[0] - rate, 6 * p[1] * rate - (0.5 + 2.5 * on) * x[1], 0.2 * p[2] * on - rate


KINDS = {
    "fishing": Switched(_fishing, [0.5, 0.7], 12.0, 2, 24, 2, np.ones(3)),
    "pendulum": Switched(_pendulum, [0.0, 0.0], 12.0, 3, 16, 2, np.ones(3)),
    "heat pump": Switched(_heat_pump, [45.0], 24.0, 2, 24, 2, np.ones(3), (39.0, 53.0)),
    "oscillator": Switched(_oscillator, [1.0, 0.0], 10.0, 2, 28, 3, np.ones(3)),
    "tanks": Switched(_tanks, [2.0, 2.0], 12.0, 3, 16, 2, np.ones(3)),
    "reactor": Switched(_reactor, [0.9, 0.5], 8.0, 2, 20, 2, np.ones(3), ([0, 0], [1, 3.0])),
}


def varied(kind, seed):
    """One of the kinds, with its three parameters up to a fifth off."""
    return KINDS[kind]._replace(p=np.random.default_rng(seed).uniform(0.8, 1.2, 3))
