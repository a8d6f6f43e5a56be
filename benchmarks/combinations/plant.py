"""The drawn problem in plain NumPy and in units of order one, for the oracle and the replay.

The state is a position and a speed. The controls are a push, and a second force or a valve. `n`
holds the drawn numbers, whose times are all real times.
"""

import numpy as np

# The weights of the state along the way, of a missed target, and of the speed at the visit.
STATE_WEIGHT, TARGET_WEIGHT, VISIT_WEIGHT = 0.2, 10.0, 3.0
# An open valve costs this much more for each unit of time. It is steep, so the valve shuts once.
VALVE_SLOPE = 10.0
MOST_SWITCHES = 2
# When the curfew ends, its fence moves on by this much, which is out of any optimum's way.
LIFTED = 10.0


def case_gains(structure, n):
    """What each case multiplies the controls' effect by."""
    if "robust" in structure or "worst" in structure:
        return 1 + 10.0 ** (5 - n["acidity"]) * n["spreads"][n["row"]]
    return np.ones(1)


def stops(structure, n):
    """The times at which something changes, the two ends included, by name."""
    names = [name for name in ("tariff", "load", "curfew") if name in structure]
    names += ["split"] * ("phases" in structure) + ["visit", "gate"] * ("waypoints" in structure)
    times = {name: float(n[name]) for name in names}
    return times | {"start": float(n["start"]), "end": float(n["start"] + n["horizon"])}


def field(structure, n, t, case_gain):
    """`a`, `b` and `c` of `x' = a x + b u + c`, with the algebraic states put in."""
    phase = int("phases" in structure and t > n["split"])
    a, b = n["a"][phase].copy(), n["gain"] * case_gain * n["b"][phase]
    if "algebraic" in structure:
        a[1] += n["coupling"][0] * n["coupling"][1:3]
        b[1, 0] += n["coupling"][0] * n["coupling"][3]
    return a, b, np.array([0, n["drag"] * ("load" in structure and t > n["load"])])


def effort_weight(structure, n, t):
    return np.where(t > n["tariff"], n["dearer"], 1.0) if "tariff" in structure else 1.0 + 0 * t


def valve_price(n, t):
    return VALVE_SLOPE * (t - n["shut"])


def standing_cost(structure):
    """What a unit of time costs whatever happens. It keeps the cost positive."""
    return 1.0 * ("free_horizon" in structure) + VALVE_SLOPE / 2 * ("switching" in structure)
