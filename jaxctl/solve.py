"""`solve`: the best point that a global search can find, verified."""

from typing import Any

from ._arrays import frozen, is_traced
from .controls._classes import Control
from .dynamics._integrator import as_integrator
from .methods._hybrid import Hybrid
from .methods._method import Method
from .problems._models import StaticModel
from .problems._problems import Problem, model_of
from .results._solution import Solution
from .solving._dynamic import solve_dynamic
from .solving._guess import check_solution
from .solving._memory import check_memory
from .solving._plan import Request, as_key, check_control, stages_of
from .solving._sensitivity import (
    dynamic_surrogate,
    static_surrogate,
    with_derivatives,
    without_optimum,
)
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
    """Find the best control, cycle or design, and verify it.

    - `method`: by default a global search, then local refinement of several candidates.
    - `control`: `PiecewiseConstant(n)`, `PiecewiseLinear(n)` or `CubicSpline(n)`, kept as given.
      By default the grid and the switching times are refined until the cost settles.
    - `integrator`: a Diffrax solver, or an `Integrator` to set its steps or tolerances too.
    - `guess`: a constant, a function of time, or an earlier Solution on any grid or horizon.
    - `seed`: an int or a JAX key. The same seed gives the same result.
    - `progress`: whether to show a bar; by default, for long runs on a terminal.

    A search that fails returns its best point, with a `status` that says why. Under `jit`, `vmap`
    or `grad` the solve is one traced graph at a fixed resolution, and derivatives of the result
    come from its KKT conditions.
    """
    model, structure = model_of(problem)
    if model.objective_count != 1:
        raise ValueError(
            f"`problem` has {model.objective_count} objectives, since its cost returns a vector. "
            "Use jaxctl.pareto(problem) for the trade-off, or return a scalar."
        )
    check_control(control, model)
    check_solution("guess", guess, model)
    key, is_static = as_key(seed), isinstance(model, StaticModel)
    if is_static and integrator is not None:
        raise ValueError("`integrator` does not apply to a StaticProblem.")
    traced = is_traced(model, method, control, guess, key)
    stages, integrator = stages_of(method, model), as_integrator(integrator)
    request = Request(model, structure, stages, control, integrator, guess, key, progress, traced)
    check_memory(request)
    solution, optimum = (solve_static if is_static else solve_dynamic)(frozen(request))
    if not traced:
        return solution
    surrogate = static_surrogate if is_static else dynamic_surrogate
    return with_derivatives(
        solution, without_optimum if optimum is None else surrogate, model, optimum
    )
