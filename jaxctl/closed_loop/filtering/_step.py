"""One step of the extended Kalman filter."""

from ..._support._arrays import Scalar, Vector
from ...compiling._stage import LOOP, kernel
from ._correction import corrected
from ._filter import Estimate, Filter
from ._prediction import predicted


@kernel(LOOP)
def filter_step(kalman: Filter, estimate: Estimate, t: Scalar, u: Vector, y: Vector) -> Estimate:
    return corrected(kalman, predicted(kalman, estimate, t, u), u, y)
