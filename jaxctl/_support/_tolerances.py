"""The one table of tolerances. docs/success.md says what they mean to a user."""

from typing import NamedTuple

import jax


class Tolerances(NamedTuple):
    # A constraint is met within this share of its scale, and within this many of its own units.
    feasible: float
    # A large constraint may miss by more units, if a small move of each variable would meet it.
    # That move is `rounding` times its value plus `resolution` times its peak along the trajectory.
    rounding: float
    resolution: float
    # A Floquet multiplier may exceed its limit by this much.
    multiplier: float
    # The scaled KKT residual of a converged search.
    stationary: float
    # How far the check may differ from the search, in the cost and in any state, over their scales.
    cost: float
    drift: float
    # The gap at each knot, over the state's scale, where intervals are checked one by one.
    gap: float
    # The share of the cost that a finer default grid might still gain.
    grid_gain: float
    # The error of one step of the checking integration, explicit and implicit.
    step: float
    stiff_step: float


_DOUBLE = Tolerances(1e-6, 1e-8, 1e-10, 1e-7, 1e-5, 1e-5, 1e-4, 1e-9, 1e-3, 1e-12, 1e-10)
_SINGLE = Tolerances(1e-3, 1e-3, 1e-3, 1e-3, 1e-2, 1e-3, 1e-2, 1e-4, 1e-2, 1e-6, 1e-5)


def tolerances() -> Tolerances:
    return _DOUBLE if jax.config.read("jax_enable_x64") else _SINGLE
