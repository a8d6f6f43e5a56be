"""Preferences among objectives, as a cone of dominance.

    a dominates b  if  B (a - b) <= 0  and  B (a - b) != 0.

Given bounds on the weights, the rows of B are the vertices of {w: lower <= w <= upper, sum w = 1}.

Reference: Yu, "Cone convexity, cone extreme points, and nondominated solutions in decision problems
with multiobjectives", 1974.
"""

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ._numbers import Numbers, as_numbers

_ROUNDING = 1e-9


class Cone(eqx.Module):
    """`a` dominates `b` if `matrix @ (a - b) <= 0` and is not all zero.

    Each row of `matrix` is one weighting of the objectives, in their own units. The identity gives
    Pareto dominance. Rows that are more alike keep a smaller, more balanced part of the front.
    """

    matrix: Float[np.ndarray, "weightings objectives"]

    def __init__(self, matrix: Any):
        matrix = _concrete("matrix", matrix)
        if matrix.ndim != 2 or matrix.shape[0] < 1 or matrix.shape[1] < 2:
            raise ValueError(
                "`matrix` needs a row for each weighting and a column for each of two or more "
                f"objectives, but has shape {matrix.shape}."
            )
        if np.any(matrix < 0) or not np.all(matrix.sum(axis=1) > 0):
            raise ValueError(
                f"`matrix` holds weights, so none may be negative and no row zero: {matrix}."
            )
        self.matrix = matrix

    @classmethod
    def from_weights(cls, lower: Any, upper: Any) -> "Cone":
        """Dominance under every weighting that sums to 1 and lies between `lower` and `upper`.

        Give one number for each objective. If both are scalars, there are two objectives.
        """
        lower, upper = _concrete("lower", lower), _concrete("upper", upper)
        shapes = {side.shape for side in (lower, upper) if side.ndim} or {(2,)}
        shape = shapes.pop()
        if shapes or len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                "`lower` and `upper` need one weight for each of two or more objectives, but have "
                f"shapes {lower.shape} and {upper.shape}."
            )
        lower, upper = np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)
        if np.any(lower < 0) or np.any(upper > 1):
            raise ValueError(f"`lower` {lower} and `upper` {upper} must lie between 0 and 1.")
        if np.any(lower > upper):
            raise ValueError(f"An interval is empty: `lower` {lower} exceeds `upper` {upper}.")
        if lower.sum() > 1 + _ROUNDING or upper.sum() < 1 - _ROUNDING:
            raise ValueError(
                f"No weights in these intervals sum to 1: `lower` sums to {lower.sum():g} and "
                f"`upper` to {upper.sum():g}."
            )
        return cls(_vertices(lower, upper))


def weightings(cone: Cone | None, objectives: int) -> Numbers:
    """The cone's matrix, checked against the problem. No cone means Pareto dominance."""
    if cone is None:
        return np.eye(objectives)
    if cone.matrix.shape[1] != objectives:
        raise ValueError(
            f"`cone` weighs {cone.matrix.shape[1]} objectives, but the problem has {objectives}."
        )
    return cone.matrix


def check_cone(cone: Any) -> None:
    if not isinstance(cone, Cone | None):
        raise TypeError(
            f"`cone` must be Cone(matrix) or Cone.from_weights(lower, upper), not {cone!r}."
        )


def _concrete(name: str, value: Any) -> np.ndarray:
    numbers = as_numbers(name, value)
    if not isinstance(numbers, np.ndarray):
        raise TypeError(f"`{name}` cannot be traced; build the Cone outside jit and vmap.")
    if np.isinf(numbers).any():
        raise ValueError(f"`{name}` must be finite, not {numbers}.")
    return numbers


def _vertices(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The vertices of the set of weights. At each, all weights but one are at a bound."""
    corners = np.array(list(itertools.product(*zip(lower, upper, strict=True))))
    shortfall = 1 - corners.sum(axis=1)
    points = (corners[:, None] + shortfall[:, None, None] * np.eye(lower.size)).reshape(
        -1, lower.size
    )
    inside = np.all((points >= lower - _ROUNDING) & (points <= upper + _ROUNDING), axis=1)
    return np.unique(np.abs(points[inside]).round(12), axis=0)[::-1].copy()
