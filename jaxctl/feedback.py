"""`feedback`: a control law that holds the plant near a solution."""

from typing import Any

import numpy as np

from ._support._arrays import has_tracer, namespace, on_host
from .closed_loop._gains import Nominal, nominal_and_gains
from .closed_loop._policy import Policy
from .model._feature import Use
from .model.building._entry import model_of
from .problems._problems import Problem
from .request._by_name import by_name
from .request._guess import check_single, known_free_values
from .results._solution import Solution
from .transcription._multipliers import from_keywords


def feedback(problem: Problem, solution: Solution) -> Policy:
    """The neighbouring-optimal policy along a solution, which `simulate` can apply.

    Its gain is the optimal response to a small deviation. End constraints are stiff penalties, and
    a control with no curvature of its own, as on a bang-bang arc, is given some. For a cycle the
    gain is periodic, and `floquet_multipliers` are the closed loop's.
    """
    model, structure = model_of(problem)
    if not model.allows(Use.SIMULATION) or not isinstance(solution, Solution):
        raise TypeError("`feedback` needs a problem with dynamics, and a Solution of it.")
    refused = {
        "a problem that has no control": not model.control_count,
        **dict.fromkeys(model.obstacles_to(Use.FEEDBACK), True),
        "several objectives": model.objective_count != 1,
    }
    for name in (name for name, applies in refused.items() if applies):
        raise ValueError(f"`feedback` does not combine with {name}.")
    check_single("solution", solution)
    solution = by_name("solution", on_host(solution), model, structure)
    if not has_tracer(solution) and not np.isfinite(solution.violation):
        raise ValueError(f"`solution` has no trajectory to follow. Its status is {solution.status}")
    assert solution.control is not None and solution.state is not None
    integrals: Any = np.zeros(model.integral_count)
    if solution.averages is not None:
        totals = solution.averages * (solution.control.knots[-1] - solution.control.knots[0])
        integrals = namespace(totals).append(totals, integrals[totals.size :])
    _, equalities, inequalities = model.finish_labels
    multipliers = from_keywords([*equalities, *inequalities], solution.multipliers or {})
    free = known_free_values(model, solution)
    costate = solution.costate and solution.costate._laid_out(model.differential_layout, "solution")
    nominal = Nominal(solution.control, solution.state, costate, free, integrals, multipliers)
    signal, floquet = nominal_and_gains(model, nominal)
    lower, upper = (namespace(side).atleast_2d(side) for side in model.stated_bounds)
    layouts = (model.differential_layout, model.control_layout)
    return Policy(floquet, signal, (lower, upper), solution, layouts, model.state_layout)
