"""Draw the numbers of a structure: a feasible problem whose limits bind, and its units."""

import zlib

import numpy as np

from . import oracle, plant
from .structures import EVENTS

# The shares of the horizon round which things happen. One draw in three falls just on them, and so
# on knots of the control.
_SLOTS = np.array([0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8])
_LOOSE = 100.0
# A draw must stay feasible with its limits on the control shrunk to this share.
_MARGIN = 0.85


def drawn(name, structure, seed):
    """The numbers, and their Optimum."""
    key = zlib.crc32(name.encode())
    draw = np.random.default_rng([seed, key])
    times = _times(structure, np.random.default_rng(key) if structure.compiled_in else draw)
    while True:
        n = _with_limits(structure, _unlimited(structure, times, draw), draw)
        shrunk = n | {key: _MARGIN * n[key] for key in ("lower", "upper", "rate")}
        if oracle.solved(structure, shrunk) is None:
            continue
        # The oracle knows no limit on switches, so its optimum must keep to that by itself.
        best = oracle.optimum(structure, n)
        switches = np.count_nonzero(np.diff(np.round(best.controls[:, :, 1].ravel())))
        if "switching" not in structure or switches <= plant.MOST_SWITCHES:
            return n, best


def _times(structure, draw):
    start, horizon = draw.uniform(-2, 4), draw.uniform(1.5, 3)
    n = dict(zip(EVENTS, start + horizon * draw.permutation(_SLOTS), strict=True))
    if structure.call not in ("traced", "sweep"):  # each order of known times compiles anew
        n["gate"], n["visit"] = sorted((n["gate"], n["visit"]))
    return n | {
        "start": start,
        "horizon": horizon,
        "visit_range": n["visit"] + horizon * np.array([-0.05, 0.05]),
        "horizon_range": horizon * np.array([0.9, 1.5]),
        "time_unit": 10 ** draw.uniform(-6, 9),
    }


def _unlimited(structure, n, draw):
    start, horizon, n = n["start"], n["horizon"], dict(n)
    if draw.uniform() > 1 / 3:
        moved = [
            name for name in (*EVENTS, "start", "horizon") if name not in structure.compiled_in
        ]
        n |= {name: n[name] + horizon * draw.uniform(-0.02, 0.02) for name in moved}
    has_valve = "switching" in structure
    n |= {
        "x0": draw.uniform([-2, -0.3], [-1, 0.1]),
        "target": draw.uniform([0.5, -0.3], [1.5, 0.3]),
        "a": np.array([[0, 1], [0, 0]]) + draw.uniform(-0.5, 0.2, (2, 2, 2)),
        "b": np.array([[0, 0.3], [1, 0]]) + draw.uniform(-0.15, 0.15, (2, 2, 2)),
        "gain": draw.uniform(0.7, 1.5),
        "coupling": draw.uniform(-0.6, 0.6, 4),
        "drag": draw.uniform(-1, 1),
        "dearer": 4 ** draw.uniform(-1, 1),
        "bounce": draw.uniform(0.3, 0.9),
        "visit_speed": draw.uniform(0, 1.5),
        "gate_place": draw.uniform(-0.3, 0.3) + 2.5 * (n["gate"] - start) / horizon - 1.5,
        "acidity": draw.permutation([6, 7]),
        "row": draw.permutation(3)[:2],
        "spreads": draw.uniform(-3, 3, 3),
        "weights": draw.dirichlet([2, 2]),
        "lower": np.array([-_LOOSE, 0.0 if has_valve else -_LOOSE]),
        "upper": np.array([_LOOSE, 1.0 if has_valve else _LOOSE]),
        "rate": _LOOSE,
        "top_speed": _LOOSE,
        "fence": _LOOSE,
    }
    sizes = {"state": 2, "control": 2, "algebraic": 2, "equation": 2, "cost": ()}
    n |= {f"{name}_unit": 10 ** draw.uniform(-6, 9, size) for name, size in sizes.items()}
    n["control_unit"][1] = 1.0 if has_valve else n["control_unit"][1]
    return {name: np.asarray(value) for name, value in n.items()}


def _with_limits(structure, n, draw):
    """Limits that the optimum without them would break. The control's bounds may be slack."""
    loose = oracle.solved(structure, n)
    reach = np.abs(loose.controls).max(axis=(0, 1)) * draw.uniform(0.75, 2, 2)
    is_valve = np.array([False, "switching" in structure])
    slopes = np.diff(loose.controls[:, :, 0])[:, 0] / np.diff(loose.times)
    farthest = loose.states[:, loose.times[1:] <= n["curfew"], 0].max()
    limits = {
        "lower": np.where(is_valve, 0.0, -reach),
        "upper": np.where(is_valve, 1.0, reach),
        "rate": np.quantile(np.abs(slopes), 0.8) * draw.uniform(0.7, 1),
        "top_speed": loose.states[..., 1].max() * draw.uniform(0.8, 0.97),
        "fence": n["x0"][0] + max((farthest - n["x0"][0]) * draw.uniform(0.6, 0.9), 0.05),
    }
    return n | {name: np.asarray(value) for name, value in limits.items()}
