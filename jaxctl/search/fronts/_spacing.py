"""The geometry of a set of costs: which dominate, which are neighbours, where more should go."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

Points = Float[np.ndarray, "points objectives"]
Indices = Int[np.ndarray, " chosen"]
Edges = Int[np.ndarray, "edges 2"]

_SAMPLES_PER_POINT = 30
_MOST_SAMPLES = 6000
_SWEEPS = 12
# The mean direction to a point's neighbours has length 0 inside an even mesh, and 0.43 on its rim.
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
    """The points whose neighbours all lie to one side, and half an edge to the other side."""
    here, there = np.vstack([edges, edges[:, ::-1]]).T
    steps = points[here] - points[there]
    lengths, pull = np.linalg.norm(steps, axis=1), np.zeros_like(points)
    np.add.at(pull, here, steps / (lengths * np.bincount(here)[here])[:, None])
    strength = np.linalg.norm(pull, axis=1)
    rim = np.flatnonzero(strength > _ONE_SIDED)
    # The further a goal lies past the rim, the further its solution slides along it.
    return rim, np.median(lengths) / 2 * pull[rim] / strength[rim, None]


def along_curve(points: Points, edges: Edges, is_gap: np.ndarray, count: int) -> Points:
    """`count` places at equal distances along the pieces of a broken line, with their ends."""
    intervals = np.split(points[np.append(edges[:, 0], edges[-1, 1])], np.flatnonzero(is_gap) + 1)
    arcs = [
        np.append(0, np.linalg.norm(np.diff(each, axis=0), axis=1).cumsum()) for each in intervals
    ]
    if count < 2 * len(intervals) or is_gap.all():
        return points[farthest_first(points, count, [edges[0, 0], edges[-1, 1]])]
    # Each further point goes to the piece whose spacing is then the widest.
    spacings = np.array([arc[-1] for arc in arcs])[:, None] / np.maximum(np.arange(count), 1e-9)
    winners = np.argsort(-spacings, axis=None)[: count - len(intervals)] // count
    shares = 1 + np.bincount(winners, minlength=len(intervals))
    return np.vstack(
        [
            np.column_stack([np.interp(np.linspace(0, arc[-1], share), arc, y) for y in interval.T])
            for interval, arc, share in zip(intervals, arcs, shares, strict=True)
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
    """Blends of a point and some of its neighbours. Many lie on an edge, as the rim does."""
    random, dimension = np.random.default_rng(0), points.shape[1]
    junctions = np.vstack([edges, edges[:, ::-1]])
    junctions = junctions[np.argsort(junctions[:, 0], kind="stable")]
    centres = random.choice(junctions[:, 0], count)
    begin, end = (np.searchsorted(junctions[:, 0], centres, side) for side in ("left", "right"))
    others = junctions[random.integers(begin, end, (dimension - 1, count)), 1]
    weights = random.exponential(size=(dimension, count, 1))
    return np.sum(weights * points[np.vstack([centres, others])], axis=0) / weights.sum(axis=0)
