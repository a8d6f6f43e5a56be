"""The three problems of the paper on the bicriterion index search."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxctl import StaticProblem


@dataclass(frozen=True)
class Bicriterion:
    """A problem, the paper's settings and result, and its front as found on a dense grid."""

    problem: StaticProblem
    level_step: float
    trials: int
    efficient_points: int
    ideal: tuple[float, float]
    nadir: tuple[float, float]
    hypervolume: float

    def share(self, costs) -> float:
        """The share of the reference hypervolume, from (1.1, 1.1) with ideal 0 and nadir 1."""
        import moocore

        costs = np.asarray(costs)
        scaled = (costs[np.isfinite(costs[:, 0])] - self.ideal) / np.subtract(
            self.nadir, self.ideal
        )
        return moocore.hypervolume(scaled, ref=[1.1, 1.1]) / self.hypervolume


def _waves(x, args):
    first, second = jnp.sin(16 * x[0]), jnp.sin(6 * jnp.pi * (x[0] + 0.1))
    return jnp.array([-20 - 12 * x[0] * first, 20 + 12 * x[0] * second])


def _plane(x, args):
    wells = x[0] ** 4 / 4 - x[0] ** 2 / 2 + x[0] / 10 + x[1] ** 2 / 2
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * jnp.pi**2) + 5 * x[0] / jnp.pi - 6
    return jnp.array([wells, valley**2 + 10 * (1 - 1 / (8 * jnp.pi)) * jnp.cos(x[0]) + 20])


_LENGTH, _LOAD, _MODULUS, _STRENGTH = 1.75, 15500.0, 2e11, 1.4e8


def _deflection(x):
    return _LOAD * _LENGTH**3 / (4 * _MODULUS * x[0] * x[1] ** 3)


def _mass_and_frequency(x, args):
    return jnp.array([7800 * _LENGTH * x[0] * x[1], -jnp.sqrt(9.81 / _deflection(x))])


waves = StaticProblem(_waves, ([0.0], [1.0]))
plane = StaticProblem(_plane, ([-2.5, -2.5], [2.5, 2.5]))
# A car's leaf spring, by width and height in metres; limits on deflection, bending and shear.
spring = StaticProblem(
    _mass_and_frequency,
    ([0.01, 0.01], [0.35, 0.35]),
    ineq=[
        lambda x, args: _deflection(x) / 0.099 - 1,
        lambda x, args: 1.5 * _LOAD * _LENGTH / (_STRENGTH * x[0] * x[1] ** 2) - 1,
        lambda x, args: 1.2998 * _LOAD / (_STRENGTH * x[0] * x[1]) - 1,
    ],
)

REFERENCES = {
    "waves": Bicriterion(waves, 8, 92, 31, (-30.6293, 10.1794), (-25.1870, 17.6034), 1.0174),
    "plane": Bicriterion(plane, 1, 300, 32, (-0.3524, 12.4153), (10.0156, 85.7774), 1.1077),
    "spring": Bicriterion(spring, 50, 350, 55, (23.27, -1190.67), (1672.1, -68.42), 0.8644),
}
