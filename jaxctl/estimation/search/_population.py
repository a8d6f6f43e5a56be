"""A fit as a Program, for the population that explores it.

Each variable, from 0 to 1, is a quantile of where its parameter may lie:

- in a range that keeps its sign over decades, evenly in the logarithm;
- in any other range that reaches zero, evenly in the cube root, so that small values are tried too;
- with an infinite bound, evenly in the logarithm of the distance from the value nearest zero;
- and else evenly.

All runs take their own parameters from the same variables. The search's size then does not grow
with the runs, and Gauss-Newton steps part them afterwards.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._support._arrays import joined
from ..._support._devices import is_accelerator
from ...model._model import Evaluation
from ...results.fits._parameters import Parameters, Values
from ...transcription._program import Point, Program
from ..statement._batches import Batch
from ..statement._loss import Loss
from ._objective import Objective
from ._shooting import Shooting, residuals_of

_QUANTILES = 129
# Beyond an infinite bound, the population tries distances between these. Steps may go further.
_NEAREST, _FURTHEST = 1e-6, 1e6


class FitProgram(Program):
    """`variables` has each parameter's variable, and `of_runs` each run's parameters."""

    batches: tuple[Batch, ...]
    shootings: tuple[Shooting, ...]
    loss: Loss
    quantiles: Float[Array, "parameters quantiles"]
    variables: Int[Array, " parameters"]
    of_runs: Int[Array, "runs local"]
    lower: Point
    upper: Point
    scales: Evaluation

    @classmethod
    def of(cls, objective: Objective) -> "FitProgram":
        problem, parameters = objective.problem, objective.problem.parameters
        size, nothing = parameters.shared + parameters.own, np.zeros(0)
        arrays = (
            _quantiles(parameters),
            parameters.slots,
            parameters.of_runs,
            np.zeros(size),
            np.ones(size),
        )
        scales = Evaluation(np.ones(1), nothing, nothing)  # type: ignore[arg-type]
        return cls(problem.batches, objective.shootings, problem.loss, *arrays, scales)  # type: ignore[arg-type]

    def values(self, z: Float[Array, "*members variables"]) -> Values:
        """The parameters at some points, with NumPy or under a trace."""
        return self.at_quantiles(z[..., self.variables])

    def at_quantiles(self, shares: Float[Any, "*members parameters"]) -> Values:
        place = shares * (_QUANTILES - 1)
        cell, rows = place.astype(int).clip(0, _QUANTILES - 2), np.arange(len(self.variables))
        below, above = (self.quantiles[rows, cell + side] for side in (0, 1))
        return below + (place - cell) * (above - below)  # type: ignore[return-value]

    def evaluate(self, z: Point) -> Evaluation:
        def loss(values: Array) -> Array:
            pairs = zip(self.batches, self.shootings, strict=True)
            residuals = (residuals_of(*pair, values[pair[0].runs]) for pair in pairs)
            return jnp.sum(self.loss(joined(*residuals))[0])

        # On a CPU the members go in turn, so that none waits for the steps of the slowest.
        loss_of = loss if is_accelerator() else jax.custom_batching.sequential_vmap(loss)
        return Evaluation(loss_of(self.values(z)[self.of_runs])[None], z[:0], z[:0])


def _quantiles(parameters: Parameters) -> Float[np.ndarray, "parameters quantiles"]:
    lower, upper = parameters.lower, parameters.upper

    def evenly(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.linspace(first, last, _QUANTILES)

    anchor = np.clip(0.0, lower, upper)
    unit = np.where(anchor == 0, _NEAREST, np.abs(anchor))
    reach = np.maximum(_FURTHEST, _FURTHEST * np.abs(anchor))
    ends = (np.arcsinh(np.clip(side - anchor, -reach, reach) / unit) for side in (lower, upper))
    table = np.select(
        [np.isinf(upper - lower), (lower <= 0) & (upper >= 0)],
        [anchor + unit * np.sinh(evenly(*ends)), evenly(np.cbrt(lower), np.cbrt(upper)) ** 3],
        parameters.values(evenly(*parameters.box)),
    )
    return np.clip(table, lower, upper).T
