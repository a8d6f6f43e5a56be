"""Multipliers under the keywords that state their constraints."""

from typing import Any

import numpy as np

from .._support._arrays import Vector, namespace


def _keyword_of(label: str) -> str:
    """`terminal_eq[1]` is one of `terminal_eq`, and `waypoints[0].eq[1]` of `waypoints[0].eq`."""
    return label[: (label + "[").index("[", label.rfind(".") + 1)]


def from_keywords(labels: list[str], multipliers: dict[str, Any]) -> Vector:
    """The inverse of `by_keywords`, with zero for a multiplier that is not given."""
    rest = {keyword: iter(multipliers.get(keyword, ())) for keyword in map(_keyword_of, labels)}
    values = [next(rest[_keyword_of(label)], 0.0) for label in labels]
    return namespace(values).asarray(values, float)


def by_keywords(labels: list[str], values: Vector) -> dict[str, Vector]:
    keywords = list(map(_keyword_of, labels))
    places = {
        keyword: [i for i, each in enumerate(keywords) if each == keyword] for keyword in keywords
    }
    return {key: values[np.array(rows)] for key, rows in places.items() if " " not in key}
