"""The covariance of the estimates, `variance (J'J)^-1`, and which of them the data do not fix.

A QR factorisation of each run's Jacobian, with the run's own columns first, eliminates those:

    [J_own  J_shared] = Q [A  B]        shared = T^-1 xi,    own = A^-1 (eta - B shared),
                          [0  C]

where T is the triangular factor of all the runs' C. For standard normal `xi` and `eta`, these are
draws with the covariance `(J'J)^-1`. The columns are scaled to unit length, and a tiny ridge keeps
the factors regular. A parameter that takes part in a redundancy then has a huge variance, and the
others keep their own.

Bock, Kostina and Schloder, "Numerical methods for parameter estimation in nonlinear differential
algebraic equations", 2007.
"""

import numpy as np
from jaxtyping import Float

from .._support._arrays import by_precision
from ..results.fits._estimates import Estimates, Spread
from ..results.fits._parameters import Parameters, Values
from ._checking import Checked

# A column counts as no shorter than if a whole size of its parameter moved the data by this share.
# Rounding error in a column that should be zero is then not scaled up into information.
_LEAST_EFFECT = 1e-3
# Draws move a parameter that the data do not fix by about this share of its size.
_UNDETERMINED_SPREAD = 0.1


def estimates_of(checked: Checked) -> Estimates:
    problem, values = checked.optimum.objective.problem, checked.optimum.values
    parameters, sizes = problem.parameters, problem.parameters.sizes(values)
    triangles = _triangles(checked)
    residuals = np.concatenate([each.scaled.ravel() for each in checked.comparisons])
    is_known = np.isfinite(triangles).all() and np.isfinite(residuals).all()
    triangles = triangles if is_known else np.zeros_like(triangles)
    lengths = np.sqrt(parameters.gathered(np.sum(triangles**2, axis=1)))
    lengths = np.maximum(lengths, _LEAST_EFFECT * (problem.data_size or 1.0) / sizes)
    triangles = triangles / lengths[parameters.of_runs][:, None]
    # A scaled deviation this large takes columns that depend on each other but for rounding.
    ridge, most_inflation = by_precision(1e-11, 1e-6), by_precision(1e8, 1e4)
    unit = _spread(parameters, triangles, np.full(values.size, ridge))
    rank = round(np.sum(1 - (ridge * unit.std) ** 2))
    variance, rise = problem.loss.variance(residuals, rank)
    scale = parameters.is_free * np.sqrt(variance) / lengths if variance < np.inf else 0 * lengths
    std, (lower, upper) = scale * unit.std, parameters.box
    is_loose = (unit.std > most_inflation) | (std / parameters.slopes(values) > upper - lower)
    is_loose = parameters.is_free & (is_loose | (variance == np.inf)) & is_known
    prior = np.where(
        is_loose, np.maximum(scale / (_UNDETERMINED_SPREAD * sizes), 1 / most_inflation), ridge
    )
    scale = scale if is_known else np.full_like(scale, np.nan)
    freedom = float(problem.loss.count) - rank
    return Estimates(
        parameters,
        values,
        is_loose,
        unit.times(scale),
        _spread(parameters, triangles, prior).times(scale),
        freedom,
        rise,
        problem.loss.has_noise,
        problem.loss.is_huber,
    )


def _triangles(checked: Checked) -> Float[np.ndarray, "runs local local"]:
    """For each run, a square matrix with the same `J'J` as its Jacobian."""
    problem = checked.optimum.objective.problem
    size = problem.parameters.shared + problem.parameters.own
    triangles = np.zeros((problem.parameters.runs, size, size))
    is_free = problem.parameters.is_free[problem.parameters.of_runs]
    for batch, part in zip(problem.batches, checked.sensitivities, strict=True):
        factor = _upper(np.where(is_free[batch.runs, None], part.jacobian, 0.0))
        triangles[batch.runs, : factor.shape[1]] = factor
    return triangles


def _upper(matrices: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrices, "r"))


def _spread(parameters: Parameters, triangles: np.ndarray, ridge: Values) -> Spread:
    shared, own = parameters.shared, parameters.own
    of_shared, of_own = parameters.parts(ridge)
    ridges = np.pad(of_own[..., None] * np.eye(own), ((0, 0), (0, 0), (0, shared)))
    factors = _upper(np.concatenate([np.roll(triangles, own, axis=-1), ridges], axis=1))
    left = factors[:, own:, own:].reshape(parameters.runs * shared, shared)
    common = np.linalg.inv(_upper(np.vstack([left, np.diag(of_shared)])))
    alone = np.linalg.inv(factors[:, :own, :own])
    following = -alone @ factors[:, :own, own:] @ common
    return Spread(np.vstack([common, following.reshape(parameters.runs * own, shared)]), alone)
