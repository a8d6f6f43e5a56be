"""The model of a RobustProblem: the first case's model, with the numbers of all the cases."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._internals._tracers import Tracer
from ..._support._arrays import on_host
from ...problems._arguments import Structure
from ...problems._cases import split_cases
from ...problems._problems import Problem
from ...problems._robust import RobustProblem
from .._dynamic import DynamicModel
from .._feature import Use
from ..features._cases import Cases, Varying, varying, with_varying
from ._family import Family, ModelOf


def robust_model(problem: RobustProblem, model_of: ModelOf) -> tuple[DynamicModel, Structure]:
    model, structure, rows, common = _traced(problem, model_of)[0]
    (own, shared), count = _apart(model), split_cases(problem.cases)[2]
    places = [i for i, leaf in enumerate(jax.tree.leaves(own)) if isinstance(leaf, Tracer)]
    weights = np.ones(count) if problem.weights is None else problem.weights
    cases = Cases(tuple(rows), weights / weights.sum(), tuple(places), problem.risk == "worst")
    first = with_varying(_filled(shared, common), _filled(own, [row[0] for row in rows]))
    return dataclasses.replace(first, cases=cases), structure


def check_cases(problem: RobustProblem, model_of: ModelOf) -> None:
    if _family(problem).integers:
        _traced(problem, model_of)[1].check_arithmetic(model_of)


def _family(problem: RobustProblem) -> Family:
    return Family(problem.build, *split_cases(problem.cases)[:2])


def _traced(problem: RobustProblem, model_of: ModelOf) -> tuple[tuple[Any, ...], Family]:
    """One case's traced Model and Structure, its numbers for all cases, and the Family."""

    def over_cases(family: Family) -> tuple[Any, ...]:
        found = []

        def traced_leaves(case: Any) -> tuple[list[Any], list[Any]]:
            own = family.problem(case)
            if not isinstance(own, Problem) or isinstance(own, RobustProblem):
                raise TypeError(f"`build` must return a problem, not {type(own).__name__}.")
            found.extend(model_of(own))
            return tuple(map(_tracers, _apart(_checked(found[0]))))  # type: ignore[return-value]

        rows, common = on_host(jax.vmap(traced_leaves, out_axes=(0, None))(family.arrays))
        return *found, rows, common

    try:
        return _family(problem).traced(over_cases)
    except ValueError as error:
        if "out_axes" not in str(error):
            raise
        raise ValueError(
            "The cases share one control, so their times, `control_bounds`, `rate_limit` and "
            "Free ranges must not depend on the case."
        ) from None


def _checked(model: DynamicModel) -> DynamicModel:
    obstacles = model.obstacles_to(Use.CASES)
    for name in obstacles + ["several objectives"] * (model.objective_count != 1):
        raise ValueError(f"RobustProblem does not combine with {name}.")
    return model


def _apart(model: DynamicModel) -> tuple[Varying, DynamicModel]:
    """Split a model into the parts that may vary with the case, and the rest."""
    own = varying(model)
    blank = Varying(
        None, None, None, None, (None,) * len(own.limits), None, (None,) * len(own.junctions)
    )
    return own, with_varying(model, blank)


def _tracers(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer)]


def _filled(tree: Any, values: list[Any]) -> Any:
    rest = iter(values)
    return jax.tree.map(lambda leaf: next(rest) if isinstance(leaf, Tracer) else leaf, tree)
