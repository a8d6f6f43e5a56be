"""SciPy's integration of a returned control, in units of order one."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from . import plant
from .stating import CONTROLS

# Where each piece is checked. Its ends are left out, since the control and the data jump there.
_SHARES = np.linspace(1e-7, 1 - 1e-7, 9)


def free_times(structure, n, solution):
    visit = {"visit": solution.args["visit"]} if "free_visit" in structure else {}
    return {k: time / n["time_unit"] for k, time in (visit | {"horizon": solution.horizon}).items()}


def replay(structure, n, solution):
    """The cost, and the most by which any limit is broken."""
    time, n = n["time_unit"], n | free_times(structure, n, solution)
    stops = plant.stops(structure, n)
    knots = np.union1d(solution.control.knots / time, list(stops.values()))
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-9]

    def control(t):
        u = solution.control(time * t)
        u = np.stack([u[name] for name in CONTROLS], -1) if "names" in structure else u
        return u / n["control_unit"]

    gains = plant.case_gains(structure, n)
    costs, excess = zip(*(_flown(structure, n, knots, control, g) for g in gains), strict=True)
    excess = [*excess, *_control_excess(structure, n, knots, control)]
    for name in ("visit", "horizon"):
        if f"free_{name}" in structure:
            excess.append(np.array([1, -1]) * (n[f"{name}_range"] - n[name]))
    cost = n["weights"] @ costs if "robust" in structure else max(costs)
    return cost, np.max([np.max(each) for each in excess])


def _flown(structure, n, knots, control, case_gain):
    y, excess, stops = np.append(n["x0"], 0.0), [0.0], plant.stops(structure, n)
    for begin, end in pairwise(knots):
        middle, times = (begin + end) / 2, begin + (end - begin) * _SHARES
        own = (structure, n, plant.field(structure, n, middle, case_gain), control, times[[0, -1]])
        run = solve_ivp(
            _rates,
            (begin, end),
            y,
            "DOP853",
            np.union1d(times, end),
            args=own,
            rtol=1e-10,
            atol=1e-12,
            first_step=end - begin,
        )
        y, reached = run.y[:, -1].copy(), {k for k, t in stops.items() if abs(t - end) <= 1e-9}
        if "bounds" in structure:
            excess.append(run.y[1].max() - n["top_speed"])
        if "curfew" in structure:
            excess.append(run.y[0].max() - n["fence"] - plant.LIFTED * (middle > n["curfew"]))
        if "gate" in reached:
            miss = y[0] - n["gate_place"]
            excess.append(miss if plant.case_gains(structure, n).size > 1 else abs(miss))
        y[2] += plant.VISIT_WEIGHT * (y[1] - n["visit_speed"]) ** 2 * ("visit" in reached)
        y[1] *= n["bounce"] if "split" in reached else 1.0
    miss = y[:2] - n["target"]
    if "target" in structure:
        return y[2], max(*excess, *np.abs(miss))
    return y[2] + plant.TARGET_WEIGHT * miss @ miss, max(excess)


def _rates(t, y, structure, n, field, control, inside):
    t, x, (a, b, c) = np.clip(t, *inside), y[:2], field
    u, effort = control(t), plant.effort_weight(structure, n, t)
    second = plant.valve_price(n, t) if "switching" in structure else effort * u[1]
    cost = effort * u[0] ** 2 + second * u[1] + plant.STATE_WEIGHT * x @ x
    return np.append(a @ x + b @ u + c, cost + plant.standing_cost(structure))


def _control_excess(structure, n, knots, control):
    times = np.ravel(knots[:-1, None] + np.diff(knots)[:, None] * _SHARES)
    u = control(times)
    yield from (n["lower"] - u, u - n["upper"])
    if "rate" in structure:
        is_within_phase = np.diff(times > n["split"]) * ("phases" in structure) == 0
        yield (np.abs(np.diff(u[:, 0])) - n["rate"] * np.diff(times))[is_within_phase]
    if "switching" in structure:
        whole = np.round(u[:, 1])
        yield from (np.abs(u[:, 1] - whole), np.count_nonzero(np.diff(whole)) - plant.MOST_SWITCHES)
