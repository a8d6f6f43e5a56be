"""The optimum of a drawn problem, as a convex quadratic program that SciPy solves exactly.

The control is straight within each cell and may jump between them, and the states follow from
matrix exponentials. A `Free` time, or the weights that give the worst case, are sought outside.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, expm, null_space, solve_triangular
from scipy.optimize import minimize_scalar, nnls

from . import plant

_CELLS, _SPLIT = 40, 5
_GAUSS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# Within a cell: the nodes of Gauss's rule, and then its end.
_PLACES = np.append((_GAUSS + 1) / 2, 1.0)
# This times `valve * (valve - 1)` makes the program strictly convex, and is zero at whole values.
_VALVE_CURVATURE = 1e-2
_STEP = 1e-4
# A local optimum is the best within this share of its range.
_NEAR = 0.1


class Optimum(NamedTuple):
    """`n` has the best free values. `cells` has each stretch's knots, as shares of its length."""

    cost: float
    n: dict
    cells: list
    times: np.ndarray
    states: np.ndarray  # by case, then cell, at each cell's end
    controls: np.ndarray  # by cell, then its two ends
    is_binding: np.ndarray  # by cell, then limit


def optimum(structure, n, near=None):
    """None if no control is feasible. `near` maps a `Free` time's name to a value to keep round."""
    rough = solved(structure, n)
    if rough is None:
        return None
    if "worst" in structure:
        rough = _outer(structure, rough, -1, (0, 1), lambda w: {"weights": np.array([w, 1 - w])})
    for name in ("visit", "horizon"):
        if f"free_{name}" in structure:
            span = n[f"{name}_range"]
            if near is not None:
                span = np.clip(near[name] + _NEAR * np.ptp(span) * np.array([-1, 1]), *span)
            rough = _outer(structure, rough, 1, span, lambda t, k=name: {k: t})
    return solved(structure, rough.n, _refined(rough))


def slopes(structure, best):
    """Central differences of the cost. At an optimum, what is free may be held where it is."""

    def slope(name, index):
        step = np.zeros(np.shape(best.n[name]))
        step[index] = _STEP
        ends = [best.n | {name: best.n[name] + way * step} for way in (1, -1)]
        above, below = (solved(structure, each, best.cells).cost for each in ends)
        return (above - below) / (2 * _STEP)

    return {
        name: np.array([slope(name, index) for index in np.ndindex(np.shape(best.n[name]))])
        for name in structure.varied
    }


def _outer(structure, first, sign, span, changes):
    """The least of `sign * cost` over one number: a scan, and Brent's method round its best."""

    def at(value):
        return solved(structure, first.n | changes(value), first.cells)

    def cost(value):
        return np.inf if (found := at(value)) is None else sign * found.cost

    scan = np.linspace(*span, 5)
    place = np.argmin(list(map(cost, scan)))
    bracket = scan[max(place - 1, 0)], scan[min(place + 1, scan.size - 1)]
    found = minimize_scalar(cost, bounds=bracket, options={"xatol": 1e-4}).x
    return at(min((found, scan[place]), key=cost))


def _refined(rough):
    """Finer cells where a limit starts or ceases to bind, since the control bends there."""
    changes = np.any(np.diff(rough.is_binding, axis=0), axis=1)
    is_split = iter(np.append(changes, False) | np.append(False, changes))
    return [
        np.unique(
            [
                np.linspace(*cell, _SPLIT + 1) if next(is_split) else np.resize(cell, _SPLIT + 1)
                for cell in pairwise(shares)
            ]
        )
        for shares in rough.cells
    ]


def solved(structure, n, cells=None):
    """The program on these cells, with nothing free."""
    stops = plant.stops(structure, n)
    stretches = list(pairwise(sorted(stops.values())))
    if cells is None:
        counts = [int(np.ceil(_CELLS * (b - a) / n["horizon"])) for a, b in stretches]
        cells = [np.linspace(0, 1, count + 1) for count in counts]
    ends = [a * (1 - s[1:]) + b * s[1:] for (a, b), s in zip(stretches, cells, strict=True)]
    knots = np.concatenate([[stops["start"]], *ends])
    last = {name: np.searchsorted(knots, time) - 1 for name, time in stops.items()}
    u = _controls(structure, knots.size - 1, last)
    x = np.stack([_states(structure, n, knots, u, last, g) for g in plant.case_gains(structure, n)])
    one = np.eye(u.shape[-1])[-1]
    along, at_stops, equalities = _limits(structure, n, knots, u, x, one, last)
    form = _cost(structure, n, knots, u, x, one, last)
    y = _least(form, np.vstack([along.reshape(-1, one.size), *at_stops]), equalities)
    if y is None:
        return None
    is_binding = along @ y > -1e-7
    return Optimum(y @ form @ y, n, cells, knots, x[:, :, -1] @ y, u @ y, is_binding)


def _controls(structure, count, last):
    """The controls at both ends of each cell, as rows over the unknowns and a final 1."""
    places = np.arange(4 * count).reshape(count, 2, 2)
    if "rate" in structure:  # the push is then continuous, except between phases
        joined = np.setdiff1d(np.arange(count - 1), [last.get("split", -1)])
        places[joined + 1, 0, 0] = places[joined, 1, 0]
    used, places = np.unique(places, return_inverse=True)
    return np.eye(used.size + 1)[places.reshape(count, 2, 2)]


def _states(structure, n, knots, u, last, case_gain):
    """The state at each of `_PLACES` in each cell, as such rows."""
    generators = np.zeros((knots.size - 1, 7, 7))  # over x, u, the change in u, and 1
    for generator, (begin, end) in zip(generators, pairwise(knots), strict=True):
        a, b, c = plant.field(structure, n, (begin + end) / 2, case_gain)
        generator[:2] = (end - begin) * np.column_stack([a, b, np.zeros((2, 2)), c])
        generator[2:4, 4:6] = np.eye(2)
    one, rows = np.eye(u.shape[-1])[-1], []
    x = np.outer(n["x0"], one)
    for cell, flow in enumerate(expm(generators[:, None] * _PLACES[:, None, None])):
        rows.append(flow[:, :2] @ np.vstack([x, u[cell, 0], u[cell, 1] - u[cell, 0], one]))
        x = rows[-1][-1] * (np.array([[1], [n["bounce"]]]) if cell == last.get("split") else 1)
    return np.array(rows)


def _cost(structure, n, knots, u, x, one, last):
    """The matrix of the cost as a quadratic form."""
    widths, nodes = np.diff(knots)[:, None], _PLACES[:-1]
    times, weights = knots[:-1, None] + widths * nodes, widths * _WEIGHTS / 2
    at_nodes = u[:, :1] + (u[:, 1:] - u[:, :1]) * nodes[:, None, None]

    def squares(rows, weight):
        weight = np.broadcast_to(weight, rows.shape[:-1]).reshape(-1, 1)
        return (rows := rows.reshape(-1, one.size)).T @ (weight * rows)

    effort = weights * plant.effort_weight(structure, n, times)
    form, second = squares(at_nodes[:, :, 0], effort), at_nodes[:, :, 1]
    linear = plant.standing_cost(structure) * n["horizon"] * one
    if "switching" in structure:
        form += squares(second, _VALVE_CURVATURE * weights)
        prices = weights * (plant.valve_price(n, times) - _VALVE_CURVATURE)
        linear = linear + np.tensordot(prices, second)
    else:
        form += squares(second, effort)
    for share, own in zip(n["weights"] if len(x) > 1 else [1], x, strict=True):
        form += squares(own[:, :-1], share * plant.STATE_WEIGHT * weights[..., None])
        if "target" not in structure:
            form += squares(own[-1, -1] - np.outer(n["target"], one), share * plant.TARGET_WEIGHT)
        if "waypoints" in structure:
            miss = own[last["visit"], -1, 1] - n["visit_speed"] * one
            form += squares(miss, share * plant.VISIT_WEIGHT)
    return form + (np.outer(linear, one) + np.outer(one, linear)) / 2


def _limits(structure, n, knots, u, x, one, last):
    """Rows that must not be positive, in each cell and at the stops, and rows that must be zero."""
    lower, upper = (np.outer(n[side], one) for side in ("lower", "upper"))
    along, at_stops, equalities = [lower - u, u - upper], [], [np.zeros((0, one.size))]
    if "rate" in structure:
        slope = (u[:, 1, 0] - u[:, 0, 0]) / np.diff(knots)[:, None]
        along += [way * slope - n["rate"] * one for way in (1, -1)]
    for own in x:
        if "bounds" in structure:
            along.append(own[:, :, 1] - n["top_speed"] * one)
        if "curfew" in structure:
            applies = np.arange(len(own))[:, None, None] <= last["curfew"]
            along.append(np.where(applies, own[:, :, 0] - n["fence"] * one, -one))
        if "target" in structure:
            equalities.append(own[-1, -1] - np.outer(n["target"], one))
        if "waypoints" in structure:  # several cases cannot all pass through one point
            miss = own[last["gate"], -1, 0] - n["gate_place"] * one
            (at_stops if len(x) > 1 else equalities).append(miss)
    rows = np.concatenate([each.reshape(len(u), -1, one.size) for each in along], axis=1)
    return rows, at_stops, np.vstack(equalities)


def _least(form, inequalities, equalities):
    """The least of `y @ form @ y` whose last entry is 1, by way of a least-distance problem."""
    fixed = np.vstack([equalities, np.eye(len(form))[-1]])
    base, basis = np.linalg.pinv(fixed)[:, -1], null_space(fixed)
    basis = solve_triangular(cholesky(basis.T @ form @ basis), basis.T, trans="T").T
    # The form is now the squared distance from its unconstrained least point.
    centre = base - basis @ (basis.T @ form @ base)
    rows = inequalities @ np.column_stack([basis, centre])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows[:, :-1] *= -1
    unit = np.eye(rows.shape[1])[-1]
    residual = rows.T @ nnls(rows.T, unit, maxiter=20 * len(rows))[0] - unit
    # The last residual is -1 / (1 + the squared distance), and so zero if there is no such point.
    return None if residual[-1] > -1e-7 else centre - basis @ residual[:-1] / residual[-1]
