"""Limits as a conflict names them: by the keyword that states each, and by what it limits."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._support._arrays import Vector

# Given a model, its stages' fixed data and a move of some limits, this gives both once moved.
Move = Callable[[Any, Any, Vector], tuple[Any, Any]]


class Movable(NamedTuple):
    """Some limits side by side. `subjects` name what they limit.

    `sides` is 1 where raising a limit eases it, and -1 where lowering does. An equality may have
    either sign, and a limit that cannot be moved has 0. Rows need no `moved`, since their
    multipliers already are their sensitivities.
    """

    labels: list[str]
    subjects: list[str]
    values: Any
    scales: Any
    sides: Any
    moved: Move | None = None

    @classmethod
    def at(
        cls, model: Any, where: Callable, labels: list[str], subjects: list[str], scales: Any
    ) -> "Movable":
        """The numbers `where(model)`."""

        def moved(model: Any, stages: Any, move: Vector) -> tuple[Any, Any]:
            old = where(model)
            return eqx.tree_at(where, model, old + move.reshape(np.shape(old))), stages

        return cls(labels, subjects, where(model).ravel(), scales, np.ones(len(labels)), moved)

    @classmethod
    def between(
        cls, model: Any, where: Callable, labels: list[str], subjects: list[str], scales: Any
    ) -> list["Movable"]:
        """The pair of bounds `where(model)`. Equal bounds fix their variable, and cannot move."""
        lower, upper = (
            cls.at(model, lambda each, side=side: where(each)[side], labels, subjects, scales)
            for side in (0, 1)
        )
        is_open = 1.0 * (lower.values < upper.values)
        return [lower._replace(sides=-is_open), upper._replace(sides=is_open)]


def as_label(check: str) -> str:
    """The label of the limit behind a check, as `state_bounds[v]` for `state_bounds (upper, v)`."""
    if (match := re.fullmatch(r"(\w+_bounds|rate_limit) \((?:\w+, )?(.*)\)", check)) is None:
        return check.split(" (")[0]
    return labelled(match[1], match[2])


def labelled(keyword: str, name: str) -> str:
    """`keyword[name]`. An unnamed variable goes by its index."""
    stem, bracket, indices = name.partition("[")
    return keyword + ("" if stem in ("x", "u") and bracket else f"[{stem}]") + bracket + indices
