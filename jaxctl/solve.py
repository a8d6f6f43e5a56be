"""`solve`: the best point that a global search can find, verified."""

from typing import Any

import equinox as eqx

from ._arrays import is_traced
from .controls._classes import Control
from .dynamics._integrator import as_integrator
from .methods._hybrid import Hybrid
from .methods._method import Method
from .problems._models import StaticModel
from .problems._problems import Problem, model_of
from .results._solution import Solution
from .solving._dynamic import solve_dynamic
from .solving._guess import check_solution
from .solving._plan import Request, as_key, check_control, stages_of
from .solving._static import solve_static


def solve(
    problem: Problem,
    method: Method | Hybrid | None = None,
    *,
    control: Control | None = None,
    integrator: Any = None,
    guess: Any = None,
    seed: Any = 0,
    progress: bool | None = None,
) -> Solution:
    model, structure = model_of(problem)
    if model.objective_count != 1:
        raise ValueError(
            f"`problem` has {model.objective_count} objectives, since its cost returns a vector. "
            "Use jaxctl.pareto(problem) for the trade-off, or return a scalar."
        )
    check_control(control, model)
    check_solution("guess", guess, model)
    key = as_key(seed)
    traced = is_traced(model, method, control, guess, key)
    request = Request(
        model,
        structure,
        stages_of(method, model),
        control,
        as_integrator(integrator),
        guess,
        key,
        progress,
        traced,
    )
    return (solve_static if isinstance(model, StaticModel) else solve_dynamic)(request)[0]
