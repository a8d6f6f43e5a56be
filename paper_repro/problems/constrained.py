"""The seven CEC 2006 problems of the paper on the two-population genetic algorithm."""

import jax.numpy as jnp
import numpy as np

from jaxctl import StaticProblem

from . import Reference


def _g02(x, args):
    cosines = jnp.cos(x) ** 2
    peaks = jnp.abs(jnp.sum(cosines**2) - 2 * jnp.prod(cosines))
    return -peaks / jnp.sqrt(jnp.sum(jnp.arange(1, 21) * x**2))


def _g08(x, args):
    waves = jnp.sin(2 * jnp.pi * x)
    return -(waves[0] ** 3) * waves[1] / (x[0] ** 3 * (x[0] + x[1]))


def _g10_limits(x, args):
    return jnp.array(
        [
            0.0025 * (x[3] + x[5]) - 1,
            0.0025 * (x[4] + x[6] - x[3]) - 1,
            0.01 * (x[7] - x[4]) - 1,
            -x[0] * x[5] + 833.33252 * x[3] + 100 * x[0] - 83333.333,
            -x[1] * x[6] + 1250 * x[4] + x[1] * x[3] - 1250 * x[3],
            -x[2] * x[7] + 1250000 + x[2] * x[4] - 2500 * x[4],
        ]
    )


_ENERGIES = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
_ATOMS = np.array(
    [
        [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
        [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
        [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
    ],
    float,
)
_G13_REACH = np.array([2.3, 2.3, 3.2, 3.2, 3.2])

_STATEMENTS = {
    "g02": dict(
        objective=_g02,
        bounds=(np.zeros(20), 10),
        ineq=lambda x, args: jnp.array([0.75 - jnp.prod(x), jnp.sum(x) - 150]),
    ),
    "g03": dict(
        objective=lambda x, args: -1e5 * jnp.prod(x),
        bounds=(np.zeros(10), 1),
        eq=lambda x, args: x @ x - 1,
    ),
    "g08": dict(
        objective=_g08,
        bounds=([0, 0], 10),
        ineq=lambda x, args: jnp.array([x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2]),
    ),
    "g10": dict(
        objective=lambda x, args: x[0] + x[1] + x[2],
        bounds=([100, 1000, 1000] + [10] * 5, [1e4] * 3 + [1000] * 5),
        ineq=_g10_limits,
    ),
    "g11": dict(
        objective=lambda x, args: x[0] ** 2 + (x[1] - 1) ** 2,
        bounds=([-1, -1], 1),
        eq=lambda x, args: x[1] - x[0] ** 2,
    ),
    "g13": dict(
        objective=lambda x, args: jnp.exp(jnp.prod(x)),
        bounds=(-_G13_REACH, _G13_REACH),
        eq=lambda x, args: jnp.array(
            [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]
        ),
    ),
    "g14": dict(
        objective=lambda x, args: x @ (_ENERGIES + jnp.log(x / jnp.sum(x))),
        bounds=(np.zeros(10), 10),
        eq=lambda x, args: _ATOMS @ x - np.array([2.0, 1.0, 1.0]),
    ),
}

# Checked optima with exact equalities, at the suite's tolerance and at the paper's; then the
# paper's best feasible result.
_TOLERANCES = (None, 1e-4, 1e-3)
_VALUES = {
    "g02": (-0.803619, -0.803619, -0.803619, -0.803612),
    "g03": (-1.0, -1.0005001, -1.0050100, -1.00501),
    "g08": (-0.0958250, -0.0958250, -0.0958250, -0.09583),
    "g10": (7049.24802, 7049.24802, 7049.24802, 7049.281),
    "g11": (0.75, 0.7499, 0.749, 0.75),
    "g13": (0.0539498, 0.0539415, 0.0538666, 0.053874),
    "g14": (-47.761091, -47.764888, -47.799067, -46.8055),
}


def references(eq_tolerance: float | None = None) -> dict[str, Reference]:
    """The problems with exact equalities, or at a tolerance of 1e-4 or 1e-3."""
    column = _TOLERANCES.index(eq_tolerance)
    return {
        name: Reference(
            StaticProblem(**statement, eq_tolerance=eq_tolerance),
            _VALUES[name][column],
            _VALUES[name][-1],
        )
        for name, statement in _STATEMENTS.items()
    }
