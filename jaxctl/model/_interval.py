"""The intervals of a control in real time."""

from typing import TYPE_CHECKING, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._support._arrays import namespace
from ._model import FreeValues
from ._timeline import ON_EDGE

if TYPE_CHECKING:
    from ._dynamic import DynamicModel


class ControlInterval(NamedTuple):
    """One control interval, or all of them along a leading axis. It may close its segment."""

    start: Float[Array, "*intervals"]
    width: Float[Array, "*intervals"]
    coefficients: Float[Array, "*intervals terms controls"]
    segment: Int[Array, "*intervals"] | None
    closes: Bool[Array, "*intervals"] | None


def intervals_of(
    model: "DynamicModel",
    grid: Float[Array, " knots"],
    free: FreeValues,
    coefficients: Float[Array, "intervals terms controls"],
) -> ControlInterval:
    """The intervals of a grid from 0 to 1, which has a knot at the end of each segment."""
    xp, count = namespace(grid, free, model.start_time), len(model.segments)
    elapsed, segment, closes = model.elapsed(grid, free), None, None
    if count > 1 or model.has_junctions:
        passed = xp.floor(grid * count + ON_EDGE).astype(int)
        closes = passed[1:] > passed[:-1]
        segment = xp.minimum(passed[:-1], count - 1) if count > 1 else None
    start = model.start_time + elapsed[:-1]
    return ControlInterval(start, elapsed[1:] - elapsed[:-1], coefficients, segment, closes)
