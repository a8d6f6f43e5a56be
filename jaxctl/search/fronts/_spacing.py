"""The geometry of a set of costs: which dominate, which are neighbours, where more should go.

    neighbours       |a - b|^2 <= |a - c|^2 + |c - b|^2 for every c    (the Gabriel graph)
    farthest first   next = argmax over p of the distance from p to the nearest chosen point
    on a curve       equal steps of arc length
    on a surface     a few sweeps that lower the sum over pairs of 1 / |a - b|^8

For farthest-first selection see Gonzalez, "Clustering to minimize the maximum intercluster
distance", 1985.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

Points = Float[np.ndarray, "points objectives"]
Indices = Int[np.ndarray, " chosen"]
Edges = Int[np.ndarray, "edges 2"]

_SAMPLES_PER_POINT = 30
_MOST_SAMPLES = 6000
_SWEEPS = 12
# The mean unit vector to a point's neighbours has length 0 inside an even mesh, and 0.43 on its
# boundary. Above this length, a point counts as on the boundary.
_ONE_SIDED = 0.35


def dominated(points: Points, by: Points) -> Bool[np.ndarray, " points"]:
    no_worse = np.ones((len(points), len(by)), bool)
    better = ~no_worse
    for ours, theirs in zip(points.T, by.T, strict=True):
        no_worse &= theirs <= ours[:, None]
        better |= theirs < ours[:, None]
    return np.any(no_worse & better, axis=1)


def distances(first: Points, second: Points) -> Float[np.ndarray, "first second"]:
    columns = zip(first.T, second.T, strict=True)
    return np.sqrt(sum((ours[:, None] - theirs) ** 2 for ours, theirs in columns))


def farthest_first(points: Points, count: int, first: Sequence[int] | Indices) -> Indices:
    """`first`, then each point farthest from those before it, up to `count` distinct points."""
    chosen = list(dict.fromkeys(map(int, first)))[:count] or [0]
    nearest = distances(points, points[chosen]).min(axis=1)
    while len(chosen) < count and nearest.max() > 0:
        chosen.append(int(np.argmax(nearest)))
        nearest = np.minimum(nearest, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen)


def neighbours(points: Points) -> Edges:
    """Pairs with no third point inside the ball between them; on a curve, in order along it."""
    if points.shape[1] == 2:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    squares = distances(points, points) ** 2
    clear = np.array([np.min(row + squares, axis=1) >= row * (1 - 1e-9) for row in squares])
    return np.argwhere(np.triu(clear, 1))


def outward(points: Points, edges: Edges) -> tuple[Indices, Points]:
    """The points whose neighbours lie to one side, and a step of half an edge away from them."""
    here, there = np.vstack([edges, edges[:, ::-1]]).T
    steps = points[here] - points[there]
    lengths, away = np.linalg.norm(steps, axis=1), np.zeros_like(points)
    np.add.at(away, here, steps / (lengths * np.bincount(here)[here])[:, None])
    strength = np.linalg.norm(away, axis=1)
    boundary = np.flatnonzero(strength > _ONE_SIDED)
    # The further a goal lies past the boundary, the further its solution slides along it.
    return boundary, np.median(lengths) / 2 * away[boundary] / strength[boundary, None]


def along_curve(points: Points, edges: Edges, is_gap: np.ndarray, count: int) -> Points:
    """`count` evenly spaced places on a polyline with gaps, including every end."""
    parts = np.split(points[np.append(edges[:, 0], edges[-1, 1])], np.flatnonzero(is_gap) + 1)
    arcs = [np.append(0, np.linalg.norm(np.diff(each, axis=0), axis=1).cumsum()) for each in parts]
    if count < 2 * len(parts) or is_gap.all():
        return points[farthest_first(points, count, [edges[0, 0], edges[-1, 1]])]
    # Each further point goes to the connected part whose spacing is then the widest.
    spacings = np.array([arc[-1] for arc in arcs])[:, None] / np.maximum(np.arange(count), 1e-9)
    winners = np.argsort(-spacings, axis=None)[: count - len(parts)] // count
    shares = 1 + np.bincount(winners, minlength=len(parts))
    return np.vstack(
        [
            np.column_stack([np.interp(np.linspace(0, arc[-1], share), arc, y) for y in part.T])
            for part, arc, share in zip(parts, arcs, shares, strict=True)
        ]
    )


def over_surface(points: Points, edges: Edges, ends: Indices, count: int) -> Points:
    """`count` well separated places on the facets that `edges` span, starting with `ends`."""
    size = min(_SAMPLES_PER_POINT * count, _MOST_SAMPLES + 2 * count)
    samples = np.vstack([points, _on_facets(points, edges, size)]) if len(edges) else points
    chosen = farthest_first(samples, count, ends)
    place, fixed = np.arange(len(chosen)), len(set(ends))
    apart = distances(samples, samples[chosen])
    for sweep in range(_SWEEPS):
        # A third of the places move, each to the spot near it that the others repel least.
        owner = np.argmin(apart, axis=1)
        repulsion = 1 / np.square(np.square(apart * apart + 1e-12))
        repulsion[np.arange(len(samples)), owner] = 0
        order = np.lexsort((repulsion.sum(axis=1), owner))
        moves = (place % 3 == sweep % 3) & (place >= fixed)
        chosen[moves] = order[np.searchsorted(owner[order], place[moves])]
        apart[:, moves] = distances(samples, samples[chosen[moves]])
    return samples[chosen]


def _on_facets(points: Points, edges: Edges, count: int) -> Points:
    """Blends of a point and some of its neighbours. Many lie on an edge, as the boundary does."""
    random, dimension = np.random.default_rng(0), points.shape[1]
    directed = np.vstack([edges, edges[:, ::-1]])
    directed = directed[np.argsort(directed[:, 0], kind="stable")]
    centres = random.choice(directed[:, 0], count)
    begin, end = (np.searchsorted(directed[:, 0], centres, side) for side in ("left", "right"))
    others = directed[random.integers(begin, end, (dimension - 1, count)), 1]
    weights = random.exponential(size=(dimension, count, 1))
    return np.sum(weights * points[np.vstack([centres, others])], axis=0) / weights.sum(axis=0)
