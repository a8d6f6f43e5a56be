"""How hard a run of Newton steps tries: its tolerances, and its limits on steps and work."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from .._support._arrays import Scalar, by_precision
from ..model._model import Model
from ..transcription._transcription import Accuracy
from ._thresholds import THRESHOLDS


class SolverOptions(NamedTuple):
    """Settings that change between runs without recompiling."""

    barrier: Scalar
    tolerance: Scalar
    max_steps: Int[Array, ""]
    max_work: Scalar  # in integration steps
    accuracy: Accuracy
    most_barrier: Scalar
    # A jammed run ends if it `is_expendable` or `may_restore`. One that `restores` starts so.
    is_expendable: Bool[Array, ""]
    may_restore: Bool[Array, ""]
    restores: Bool[Array, ""]


def least_floor() -> float:
    """No variable's scale is less than this share of its range."""
    return by_precision(1e-6, 1e-3)


def repair_budget(model: Model) -> int:
    """The evaluations that all passes after screening may take. A pass that has begun may end."""
    return THRESHOLDS.least_budget + THRESHOLDS.budget_per_variable * model.variable_kinds


def warm_barrier() -> float:
    return by_precision(1e-5, 1e-4)
