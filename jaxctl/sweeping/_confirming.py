"""Whether saved answers belong to the present problem, where a digest cannot tell."""

from collections.abc import Callable

import jax
import numpy as np

from .._support._arrays import known, largest
from .._support._tolerances import tolerances
from ..model.building._entry import model_of
from ..problems._problems import Problem
from ..request._guess import free_values_of
from ..results._solution import Solution
from ..simulate import simulate


def replays(problem: Problem, saved: Solution) -> bool:
    """Whether the problem gives a successful answer its saved cost, and finds it feasible."""
    model, limits = model_of(problem)[0].as_written(), tolerances()
    if saved.x is not None:
        free = free_values_of(saved, model, known(np.zeros(model.free_count)))
        (cost,), equalities, inequalities = model.evaluate(free)
        violation = max(largest(equalities), np.max(inequalities, initial=0.0))
    else:
        again = simulate(problem, saved)
        cost, violation = again.cost, 0.0 if again.success else again.violation
    is_feasible = violation <= 2 * saved.violation + limits.feasible
    return bool(is_feasible and np.isclose(cost, saved.cost, rtol=limits.cost, atol=limits.gap))


def agrees(problem: Callable[[], Problem], saved: Solution, fresh: Solution) -> bool:
    """Whether a saved success is what has just been found again, or else is as good."""
    limits, answers = tolerances(), [(each.cost, each.x, each.control) for each in (saved, fresh)]
    pairs = zip(*map(jax.tree.leaves, answers), strict=True)
    if fresh.success and all(np.allclose(a, b, limits.feasible, limits.gap) for a, b in pairs):
        return True
    margin = limits.grid_gain * abs(saved.cost) + limits.feasible
    return not (fresh.success and fresh.cost < saved.cost - margin) and replays(problem(), saved)
