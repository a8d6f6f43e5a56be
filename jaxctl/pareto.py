"""`pareto`: the trade-off between several objectives, verified."""

import dataclasses
from typing import Any

import numpy as np

from ._support._arrays import as_key, on_host
from ._support._checks import check_count
from .compiling._stage import is_traced
from .controls._classes import Control
from .integration._integrator import as_integrator
from .methods._hybrid import Hybrid
from .methods._method import Method
from .model.building._entry import model_of
from .problems._cone import Cone, check_cone, weightings
from .problems._problems import Problem
from .request._matched import matched
from .request._memory import check_memory
from .request._request import (
    Request,
    Stages,
    check_call,
    check_guess_is_used,
    front_explorer,
    integrator_and_stops,
    stages_of,
)
from .results._front import Front
from .search.fronts._search import Plan, find_front
from .search.fronts._transdimensional import TransDimensional


def pareto(
    problem: Problem,
    method: Method | Hybrid | TransDimensional | None = None,
    *,
    points: int = 50,
    cone: Cone | None = None,
    control: Control | None = None,
    integrator: Any = None,
    guess: Any = None,
    seed: Any = 0,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Front:
    """Up to `points` verified solutions of a problem whose cost is a vector.

    By default a population evolves, and the interior-point method then finds the front's ends and
    gaps and spaces the points evenly over it, each objective measured by its range. As with
    `solve`, that does not prove that no better point exists.

    Args:
        problem: a ControlProblem, PeriodicProblem or StaticProblem with two or more objectives.
        method: a `Hybrid` or `TransDimensional`; a global method, whose last members are verified
            as they are; or a local one, which starts from `guess` or else from samples.
        points: the most points to return.
        cone: preferences that keep only part of the front.
        control: the control class. The default is 40 linear intervals whose switches move.
        integrator: as in `solve`.
        guess: as in `solve`; it joins the first population. Guessed states also start a solve
            for each end of the front.
        seed: an int or a JAX key.
        progress: whether to show progress bars. By default, only in a long run on a terminal.
        time_limit: seconds after which to return the points found so far.
    """
    chosen, stops = integrator_and_stops(integrator)
    model, structure = model_of(problem, stops)
    if model.objective_count < 2:
        raise ValueError(
            "`problem` has one objective. Use jaxctl.solve(problem), or return a vector of costs."
        )
    check_count("points", points, least=2)
    check_cone(cone)
    check_call(model, control, integrator, guess)
    key, guess = as_key(seed), matched(guess, model, structure)
    if is_traced(model, method, control, guess, key):
        raise TypeError(
            "`pareto` cannot run under jit, vmap or grad, since the number of points depends on "
            "the data. Call it eagerly, or trace `solve` on a weighted sum of the costs."
        )
    extras: tuple[Any, ...] = ()
    if isinstance(method, TransDimensional):
        extras = (method.global_control, method.embedded_steps)
        method = Hybrid(method.global_method, method.local_method)
    stages, cone = _under_cone(_stages(method, model), cone, model.objective_count)
    check_guess_is_used(guess, model, stages)
    plan = Plan(int(points), np.asarray(weightings(cone, model.objective_count)), *extras)
    request = Request(
        model, structure, stages, control, as_integrator(chosen), on_host(guess), key, progress
    )
    check_memory(request)
    with np.errstate(all="ignore"):
        return find_front(request, plan, time_limit)


def _stages(method: Any, model: Any) -> Stages:
    method = Hybrid() if method is None else method
    if isinstance(method, Hybrid) and method.global_method is None:
        method = dataclasses.replace(method, global_method=front_explorer(model))
    return stages_of(method, model)


def _under_cone(stages: Stages, cone: Cone | None, objectives: int) -> tuple[Stages, Cone]:
    """Give the cone to each method that takes one and has none. With no `cone`, use a method's."""
    cones = [cone, *(getattr(method, "cone", None) for method in stages[:2])]
    chosen = next((each for each in cones if each is not None), Cone(np.eye(objectives)))

    def under(method: Any) -> Any:
        takes_it = getattr(method, "cone", chosen) is None
        return dataclasses.replace(method, cone=chosen) if takes_it else method

    return stages._replace(explorer=under(stages.explorer), refiner=under(stages.refiner)), chosen
