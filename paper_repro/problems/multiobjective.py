"""Problems with several objectives: the trans-dimensional paper's two, and standard tests."""

import jax.numpy as jnp
import numpy as np

from jaxctl import ControlProblem, StaticProblem

# The Pareto set joins the two centres: `w * CENTRES[0] + (1 - w) * CENTRES[1]` for weight `w`.
CENTRES = np.array([[70.0, 20.0], [10.0, 70.0]])
quadratics = StaticProblem(
    lambda x, args: (x - CENTRES) ** 2 @ jnp.array([0.2, 0.8]), ([0.0, 0.0], [79.0, 79.0])
)

_SATURATION = 0.0495


def _bioreactor(t, x, u, args):
    uptake = 0.5 * x[2:] * x[:2] / (_SATURATION + x[:2])
    growth = (_SATURATION + x[0]) / (x[0] + 2 * _SATURATION) * x[2]
    division = (_SATURATION + x[1]) / (x[1] + 3 * _SATURATION) * x[3]
    substrates = u[:2] - uptake - u[2] * (x[:2] + u[:2])
    cells = jnp.array([2 * division - growth, growth - division]) - u[2] * x[2:]
    return jnp.concatenate([substrates, cells])


# Reconstructed: the paper's text has lost its signs, and its x2 in the birth term is read as x4.
bioreactor = ControlProblem(
    _bioreactor,
    x0=[0.5, 0.5, 1.0, 0.0],
    horizon=9.0,
    control_bounds=([0.0] * 3, [1.0] * 3),
    running_cost=lambda t, x, u, args: (x[2:] - jnp.array([0.9, 0.7])) ** 2,
)
BIOREACTOR_WEIGHTS = (0.2, 0.8)
# The costs that minimise `w * J1 + (1 - w) * J2` on 48 linear pieces, by `w`.
BIOREACTOR_CHECKED = {
    0.2: (0.024603, 0.190402),
    0.5: (0.017491, 0.194330),
    0.8: (0.015856, 0.198575),
}
# The paper's compromise after its global stage: the controls at t = 0, 3, 6 and 9.
BIOREACTOR_START = np.array(
    [[0.567, 0.638, 0.947, 0.718], [0.311, 0.426, 0.691, 0.311], [0.0, 0.309, 0.385, 0.370]]
).T
# Its costs there, and after refinement with `s` parameters. None stands for function space.
BIOREACTOR_PUBLISHED_START = (0.030, 0.027)
BIOREACTOR_PUBLISHED = {
    12: (0.027, 0.021),
    21: (0.025, 0.019),
    39: (0.016, 0.010),
    75: (0.011, 0.007),
    147: (0.010, 0.008),
    None: (0.001, 0.002),
}

van_der_pol = ControlProblem(
    lambda t, x, u, args: jnp.array([(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]),
    x0=[0.0, 1.0],
    horizon=5.0,
    control_bounds=(-0.3, 1.0),
    running_cost=lambda t, x, u, args: jnp.array([x @ x, u @ u]),
)
# Points of the front on 10 constant stages.
VAN_DER_POL_CHECKED = np.array(
    [
        (1.285748, 1.752927),
        (1.372784, 1.553405),
        (1.671140, 1.400576),
        (2.772944, 1.154444),
        (8.423207, 0.379333),
        (14.95617, 0.0),
    ]
)


def _zdt(x, ripple):
    distance = 1 + 9 * jnp.mean(x[1:])
    second = distance - jnp.sqrt(x[0] * distance) - ripple * x[0] * jnp.sin(10 * jnp.pi * x[0])
    return jnp.array([x[0], second])


def _dtlz2(x, args):
    cosine, sine = jnp.cos(jnp.pi / 2 * x[:2]), jnp.sin(jnp.pi / 2 * x[:2])
    radius = 1 + jnp.sum((x[2:] - 0.5) ** 2)
    return radius * jnp.array([cosine[0] * cosine[1], cosine[0] * sine[1], sine[0]])


zdt1 = StaticProblem(_zdt, (np.zeros(30), np.ones(30)), args=0.0)
zdt3 = StaticProblem(_zdt, (np.zeros(30), np.ones(30)), args=1.0)
dtlz2 = StaticProblem(_dtlz2, (np.zeros(12), np.ones(12)))
bnh = StaticProblem(
    lambda x, args: jnp.array([4 * x @ x, (x - 5) @ (x - 5)]),
    ([0.0, 0.0], [5.0, 3.0]),
    ineq=lambda x, args: jnp.array(
        [(x[0] - 5) ** 2 + x[1] ** 2 - args[0], args[1] - (x[0] - 8) ** 2 - (x[1] + 3) ** 2]
    ),
    args=np.array([25.0, 7.7]),
)
STANDARD = {"ZDT1": zdt1, "ZDT3": zdt3, "BNH": bnh, "DTLZ2": dtlz2}


def true_front(name: str) -> np.ndarray:
    """A dense sample of the exact front of a standard test with two objectives."""
    t = np.linspace(0, 1, 100_001)
    if name == "BNH":
        x = np.column_stack([5 * t, np.minimum(5 * t, 3)])
        return np.column_stack([4 * np.sum(x**2, axis=1), np.sum((x - 5) ** 2, axis=1)])
    second = 1 - np.sqrt(t) - (name == "ZDT3") * t * np.sin(10 * np.pi * t)
    return np.column_stack([t, second])[second == np.minimum.accumulate(second)]


def true_hypervolume(name: str) -> tuple[np.ndarray, float]:
    """The point a tenth of each range beyond the exact front, and that front's volume up to it."""
    if name == "DTLZ2":
        return np.full(3, 1.1), 1.1**3 - np.pi / 6
    costs = true_front(name)
    reference = costs.max(axis=0) + np.ptp(costs, axis=0) / 10
    return reference, np.diff(costs[:, 0], append=reference[0]) @ (reference[1] - costs[:, 1])
