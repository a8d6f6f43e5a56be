"""`solve`: the best point that a global search can find, verified."""

import dataclasses
from typing import Any

import equinox as eqx
import jax

from ._support._arrays import as_key, frozen, on_host
from ._support._devices import in_full_precision
from .compiling._stage import is_traced
from .controls._classes import Control
from .integration._integrator import as_integrator
from .methods._hybrid import Hybrid
from .methods._method import Method
from .model._model import Model
from .model.building._entry import model_of
from .problems._problems import Problem
from .refine._journal import Recording, recorded
from .refine.result._sensitivity import optimum_surrogate, with_derivatives, without_optimum
from .request._matched import matched
from .request._memory import check_memory
from .request._request import (
    Request,
    check_call,
    check_guess_is_used,
    integrator_and_stops,
    stages_of,
)
from .results._solution import Solution, without_padding
from .search._pipeline import find_best, find_best_eagerly

_find_best_in_one_graph = eqx.filter_jit(in_full_precision(find_best))


def solve(
    problem: Problem,
    method: Method | Hybrid | None = None,
    *,
    control: Control | None = None,
    integrator: Any = None,
    guess: Any = None,
    seed: Any = 0,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Find the best control, cycle or design, and verify it.

    - `method`: by default a global search, then local refinement of several candidates.
    - `control`: `PiecewiseConstant(n)`, `PiecewiseLinear(n)` or `CubicSpline(n)`, kept as given.
      By default the grid and the switching times are refined until the cost settles.
    - `integrator`: a Diffrax solver, or an `Integrator` to set its steps or tolerances too.
    - `guess`: a control, as a constant or a function of time; a `Guess`, which may also give
      states, times and `args`; or an earlier Solution on any grid or horizon.
    - `seed`: an int or a JAX key. The same seed gives the same result.
    - `progress`: whether to show a bar; by default, for long runs on a terminal or in a notebook.
    - `time_limit`: seconds after which an eager solve returns its best point so far.

    A search that fails returns its best point, with a `status` that says why. Under `jit`, `vmap`
    or `grad` the solve is one traced graph at a fixed resolution, and derivatives of the result
    come from its KKT conditions.
    """
    chosen, stops = integrator_and_stops(integrator)
    model, structure = model_of(problem, stops)
    request = request_for(model, structure, method, control, chosen, on_host(guess), seed, progress)
    return solve_request(request, time_limit)


def request_for(
    model: Model,
    structure: Any,
    method: Any = None,
    control: Any = None,
    integrator: Any = None,
    guess: Any = None,
    seed: Any = 0,
    progress: bool | None = None,
) -> Request:
    """The arguments of a solve, checked, and with their defaults."""
    if model.objective_count != 1:
        raise ValueError(
            f"`problem` has {model.objective_count} objectives, since its cost returns a vector. "
            "Use jaxctl.pareto(problem) for the trade-off, or return a scalar."
        )
    check_call(model, control, integrator, guess)
    stages, key, guess = stages_of(method, model), as_key(seed), matched(guess, model, structure)
    check_guess_is_used(guess, model, stages)
    return Request(
        model, structure, stages, control, as_integrator(integrator), guess, key, progress
    )


def solve_request(request: Request, time_limit: float | None = None) -> Solution:
    """The Solution of a request: without its padding if eager, and else with its derivatives."""
    finding, stopped_by, seconds = search(request, time_limit)
    solution = finding.solution(request.structure, stopped_by)
    if not is_traced(request):
        merge = request.control is None and request.stages.ends_with_newton
        shows_time = request.progress or solution.status.name != "success"
        shown = seconds if seconds and shows_time else {}
        return without_padding(solution, merge)._with_seconds(shown)
    surrogate = without_optimum if finding.optimum is None else optimum_surrogate
    return with_derivatives(solution, surrogate, request.model, finding.optimum)


def search(request: Request, time_limit: float | None = None) -> Recording:
    """What the pipeline finds, as a Finding."""
    check_memory(request)
    if not is_traced(request):
        return recorded(lambda: find_best_eagerly(request), request.progress, time_limit)
    if time_limit is not None:
        raise ValueError("`time_limit` needs a clock, which jit, vmap and grad lack.")
    # JAX keys a function by its identity, so a guess that is one would compile on every call.
    if any(map(callable, [request.guess, *jax.tree.leaves(request.guess)])):
        return Recording(in_full_precision(find_best)(frozen(request)))
    return Recording(_find_best_in_one_graph(frozen(dataclasses.replace(request, structure=None))))
