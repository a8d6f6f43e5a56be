"""The loss of many points at once, with its Gauss-Newton model.

    loss(p + d) ~ loss(p) + 2 g'd + d'G d,    g = J'W r,    G = J'W J

Each run has its own `g` and `G`, over the shared parameters and its own.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._support._arrays import concatenate, take
from ..._support._devices import core_count
from ...compiling._loops import each
from ...integration._adaptive import ErrorControl
from ...results.fits._parameters import Values
from ..statement._problem import FitProblem
from ._shooting import Shooting, linearised
from ._thresholds import THRESHOLDS

# One call takes up to so many lanes, and fewer if their residuals would exceed the second number.
_LANES, _RESIDUALS = 8, 2**14


class Quadratic(NamedTuple):
    """The model by the parameters' coordinates. A point that cannot be integrated has loss inf."""

    losses: Float[np.ndarray, "*lanes runs"]
    gradient: Float[np.ndarray, "*lanes runs parameters"]
    gram: Float[np.ndarray, "*lanes runs parameters parameters"]


class Sensitivity(NamedTuple):
    """One batch's residuals, their Jacobian by the parameters' values, and the states' peaks."""

    residuals: Float[np.ndarray, "*lanes runs residuals"]
    jacobian: Float[np.ndarray, "*lanes runs residuals parameters"]
    peaks: Float[np.ndarray, "*lanes runs states"]


@dataclasses.dataclass(frozen=True)
class Objective:
    """A problem's loss at one accuracy. `typical` has the states' sizes in each batch."""

    problem: FitProblem
    control: ErrorControl
    typical: tuple[np.ndarray, ...]
    pull: float = 0.0

    @property
    def shootings(self) -> tuple[Shooting, ...]:
        pull: Any = np.asarray(self.pull, float)
        return tuple(Shooting(pull, sizes, self.control) for sizes in self.typical)  # type: ignore[arg-type]

    @property
    def resolution(self) -> float:
        """Roughly the error of integration in the root of the loss."""
        return float(self.control.tolerance) * self.problem.data_size

    def __call__(self, coordinates: Values) -> Quadratic:
        """Each core takes its share of the lanes."""
        count = len(coordinates)
        size = min(self._lanes, -(-count // core_count()))
        # Neighbouring lanes tend to cost alike, so they go to different calls.
        places = np.arange(size * -(-count // size)).reshape(size, -1).T

        def of_call(places: np.ndarray) -> Quadratic:
            found = self._quadratic(coordinates[places[places < count]])
            return take(found, np.minimum(np.arange(size), len(found.losses) - 1))

        found = each(of_call, places, 0, len(places))
        return take(found, np.divmod(np.arange(count), len(places))[::-1])

    def loosened(self, factor: float) -> "Objective":
        tolerance: Any = np.asarray(factor * self.control.tolerance, float)
        return dataclasses.replace(self, control=self.control._replace(tolerance=tolerance))

    def pulled(self, pull: float) -> "Objective":
        """A pull forgets the errors of integration too, so a strong one can bear larger ones.

        That matters in a stiff model, where each pull sets off a fast transient.
        """
        factor = max(1.0, THRESHOLDS.error_per_pull * pull)
        return dataclasses.replace(self.loosened(factor), pull=pull)

    def with_sizes_at(self, values: Values) -> "Objective":
        """With the states' typical sizes from the first few points, where those give any."""
        typical = []
        for known, part in zip(
            self.typical, self.sensitivities(values[: self._lanes]), strict=True
        ):
            sizes = np.median(np.nan_to_num(part.peaks, posinf=0.0).max(axis=1), axis=0)
            typical.append(np.where(sizes > 0, sizes, known))
        return dataclasses.replace(self, typical=tuple(typical))

    def sensitivities(self, values: Values) -> list[Sensitivity]:
        """For as many points as one call takes."""
        count, found = len(values), []
        padded = values[np.minimum(np.arange(self._lanes), count - 1)]
        local = padded[:, self.problem.parameters.of_runs]
        for batch, shooting in zip(self.problem.batches, self.shootings, strict=True):
            result = linearised(batch, shooting, local[:, batch.runs], np.asarray(count))  # type: ignore[arg-type]
            residuals, jacobian, peaks = (np.asarray(part[:count], float) for part in result)
            shape = (count, len(batch.runs), -1)
            jacobian = jacobian.reshape(*shape, local.shape[-1])
            found.append(Sensitivity(residuals.reshape(shape), jacobian, peaks))
        return found

    @property
    def _lanes(self) -> int:
        residuals = sum(batch.stacked.rows.weights.size for batch in self.problem.batches)
        return int(np.clip(_RESIDUALS // residuals, 1, _LANES))

    def _quadratic(self, coordinates: Values) -> Quadratic:
        problem, parameters = self.problem, self.problem.parameters
        values, count = parameters.values(coordinates), len(coordinates)
        found, parts = self.sensitivities(values), []
        flat = [part.residuals.reshape(count, -1) for part in found]
        ends = np.cumsum([part.shape[1] for part in flat])[:-1]
        slopes = (parameters.slopes(values) * parameters.is_free)[:, parameters.of_runs]
        with np.errstate(all="ignore"):
            shares, weights = (np.split(a, ends, 1) for a in problem.loss(np.hstack(flat)))
            for batch, (r, jacobian, _), share, weight in zip(
                problem.batches, found, shares, weights, strict=True
            ):
                own = slopes[:, batch.runs, None]
                jacobian = np.where(own > 0, jacobian * own, 0.0)
                weighted = (jacobian * weight.reshape(*r.shape, 1)).swapaxes(-1, -2)
                losses = np.nan_to_num(share.reshape(r.shape).sum(-1), nan=np.inf, posinf=np.inf)
                products = (losses, (weighted @ r[..., None])[..., 0], weighted @ jacobian)
                parts.append(Quadratic(*(part.swapaxes(0, 1) for part in products)))
        order = np.argsort(np.concatenate([batch.runs for batch in problem.batches]))
        return Quadratic(*(part[order].swapaxes(0, 1) for part in concatenate(*parts)))
