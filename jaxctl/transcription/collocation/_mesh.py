"""The mesh of elements, and how it adapts to the error of the last solution.

Cutting an element with the error e_i into n_i leaves e_i / n_i^p, where p is the order. The fewest
elements whose errors sum to a target E have equal errors, which gives

    n_i = w_i (sum_j w_j / E)^(1/p),  w_i = e_i^(1/(p+1)).

This is equidistribution. See Ascher, Mattheij and Russell, Numerical Solution of Boundary Value
Problems for Ordinary Differential Equations, 1995. It is bookkeeping on small arrays, so an eager
solve does it in NumPy and compiles nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._support._arrays import namespace
from ...nlp._elements import Topology
from ...nlp._radau import ORDER, POINTS, basis

# A new mesh aims this many times below the target error.
_SAFETY = 2.0
# A mesh whose error is this many times below the target has too many elements.
_WASTEFUL = 30.0
# An error estimate does not extrapolate to a far longer or far shorter element.
_FEWEST_SUBDIVISIONS, _MOST_SUBDIVISIONS = 0.6, 8.0
# A cell's element count is rounded down if it exceeds a whole number by at most this.
_SPARED = 0.1
# A point on an element's edge is looked up this far towards the middle, to keep to its own side.
_INWARD = 1e-3


class DenseOutput(NamedTuple):
    """The differential and algebraic states between the knots, a cubic on each element.

    `edges` are places on the grid, padded with ones. An error is scaled, and NaN if unknown.
    """

    edges: Float[Array, " elements+1"]
    values: Float[Array, "*cases elements 4 unknowns"]  # At each start and node.
    errors: Float[Array, " elements"]

    @property
    def error(self) -> Any:
        return namespace(self).nansum(self.errors)

    def at(self, places: Array, near: Array) -> Float[Array, "*cases elements 4 unknowns"]:
        """The states at `places`, by the cubics of the elements that hold `near`."""
        xp = namespace(self, places)
        edges = xp.asarray(self.edges)
        within = xp.clip(xp.searchsorted(edges, near) - 1, 0, self.errors.size - 1)
        begin, width = edges[within], xp.diff(edges)[within]
        weights = basis(xp.clip((places - begin) / xp.where(width > 0, width, 1.0), 0.0, 1.0))
        return xp.sum(weights[..., None] * xp.asarray(self.values)[..., within, :, :], axis=-2)

    def padded(self, capacity: int) -> "DenseOutput":
        """With room for so many elements, if it has less."""
        xp, more = namespace(self), (0, max(capacity - self.errors.size, 0))
        widths = [*[(0, 0)] * (self.values.ndim - 3), more, (0, 0), (0, 0)]
        values = xp.pad(self.values, widths, "edge")
        return DenseOutput(xp.pad(self.edges, more, "edge"), values, xp.pad(self.errors, more))

    def subdivisions(self, target_error: Any, density: Any) -> Float[Array, " elements"]:
        """How many new elements should replace each, for their errors to sum to `target_error`.

        Where no error is known, the whole grid gets `density` elements.
        """
        xp = namespace(self, target_error, density)
        weights, widths = self.errors ** (1 / (ORDER + 1)), xp.diff(self.edges)
        wanted = weights * (_SAFETY * xp.nansum(weights) / target_error) ** (1 / ORDER)
        # An adequate mesh is kept, since a new one would meet any kinks at other places.
        is_adequate = (self.error < _SAFETY * target_error) & (
            self.error > target_error / _WASTEFUL
        )
        wanted = xp.where(
            is_adequate, 1.0, xp.clip(wanted, _FEWEST_SUBDIVISIONS, _MOST_SUBDIVISIONS)
        )
        return xp.where(xp.isnan(weights), density * widths, wanted) * (widths > 0)


class Mesh(NamedTuple):
    """`shares` says where each element begins and ends, from 0 to 1 across its interval.

    Where breakpoints cut an interval, each of its parts takes an equal share.
    """

    topology: Topology
    shares: Float[Array, "elements 2"]
    guess: Float[Array, "*cases elements 3 unknowns"]  # At the nodes, in the user's units.
    used_intervals: Int[Array, ""] | None
    # These are the scales of the algebraic states, and of their equations' residuals.
    algebraic_scales: Any = None

    def located(self, shares: Any) -> tuple[Array, Array]:
        """For shares with a row for each interval: their elements, and their cubics' weights."""
        topology, xp = self.topology, namespace(self[:2], shares)
        interval, own = xp.asarray(topology.interval), xp.asarray(self.shares)
        rows = np.arange(len(shares)).reshape(-1, *[1] * (shares.ndim - 1))
        begins = xp.where(np.arange(len(own)) < topology.used, interval + own[:, 0], np.inf)
        within = xp.searchsorted(begins, rows + shares, side="right") - 1
        within = xp.minimum(within, xp.asarray(topology.last)[rows])
        begin, end = own[within, 0], own[within, 1]
        return within, basis(xp.clip((shares - begin) / (end - begin), 0.0, 1.0))


def meshed(
    dense: DenseOutput,
    subdivisions: Float[Array, " elements"],
    cells: Float[Array, "intervals cells+1"],
    least: Any,
    used_intervals: Any,
    samples: Float[np.ndarray, "samples places"],
) -> Mesh:
    """The mesh that spreads each old element's `subdivisions` evenly, as far as there is room.

    A cell is an interval, or a part of one between breakpoints. No element straddles the edge of a
    cell, and each cell that is not empty gets at least `least` elements.
    """
    xp, capacity = namespace(dense, subdivisions, cells, least, used_intervals), subdivisions.size
    intervals, per_interval = len(cells), cells.shape[1] - 1
    begins, ends = cells[:, :-1].ravel(), cells[:, 1:].ravel()
    total = xp.concatenate([xp.zeros(1), xp.cumsum(subdivisions)])
    before, after = (xp.interp(side, dense.edges, total) for side in (begins, ends))
    count = intervals if used_intervals is None else used_intervals
    needed = (np.arange(begins.size) < count * per_interval).astype(int)
    # `fmax` passes over NaN, so that even a failed run gives valid indices.
    more = xp.fmax(xp.ceil(xp.fmax(after - before - _SPARED, least * (ends > begins))) - 1, 0)
    room = (capacity - xp.sum(needed)) / xp.maximum(xp.sum(more), 1)
    counts = needed + xp.floor(more * xp.minimum(room, 1.0)).astype(int)

    reached = xp.cumsum(counts)
    index = xp.minimum(np.arange(capacity), reached[-1] - 1)
    cell = xp.searchsorted(reached, index, side="right")
    evenly = ((index - (reached - counts)[cell])[:, None] + np.arange(2)) / counts[cell, None]
    begin, width = begins[cell, None], (ends - begins)[cell, None]
    edges = xp.interp(
        before[cell, None] + evenly * (after - before)[cell, None], total, dense.edges
    )
    shares = (edges - begin) / xp.where(width > 0, width, 1.0)
    is_inner = (evenly > 0) & (evenly < 1) & (after > before)[cell, None]
    shares = xp.where(is_inner, shares, evenly)

    edges = begin + width * shares
    places = edges[:, :1] + xp.diff(edges) * np.array(POINTS)
    guess = dense.at(places, places + _INWARD * (xp.mean(edges, 1, keepdims=True) - places))
    last = reached[per_interval - 1 :: per_interval] - 1
    topology = Topology(cell // per_interval, xp.asarray(reached[-1]), last, None, None)  # type: ignore[arg-type]
    shares = (cell[:, None] % per_interval + shares) / per_interval
    mesh = Mesh(topology, shares, guess, used_intervals)
    within, weights = mesh.located(np.broadcast_to(samples, (intervals, *samples.shape)))
    return mesh._replace(topology=topology._replace(sample_elements=within, sample_weights=weights))
