"""One control for many cases of a problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._internals._tracers import Tracer
from .._support._arrays import has_tracer, on_host
from ..model._model import Cases, Model
from ..model.building._family import Family
from ._arguments import Structure
from ._cases import split_cases
from ._numbers import as_numbers
from ._problems import Problem, model_of


class RobustProblem(Problem):
    """The one control that is best over `build(case)` for each row of `cases`.

    The constraints hold in every case. `risk` is "mean", with optional `weights`, or "worst".
    Whatever is `Free` is shared. The times, and the control's bounds and rates, must not vary.
    """

    build: Callable[[Any], Problem]
    cases: Any
    risk: str = eqx.field(static=True, default="mean")
    weights: Any = None
    args: None = eqx.field(init=False, repr=False, default=None)

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise TypeError(f"`build` must be a function of one case, not {self.build!r}.")
        if self.risk not in ("mean", "worst"):
            raise ValueError(f'`risk` must be "mean" or "worst", not {self.risk!r}.')
        arrays, others, count = split_cases(self.cases)
        self.cases = eqx.combine(arrays, others)
        if self.weights is None:
            return
        if self.risk == "worst":
            raise ValueError('`weights` do not apply to risk="worst".')
        self.weights = weights = as_numbers("weights", self.weights)
        if weights.shape != (count,):
            raise ValueError(f"`weights` has shape {weights.shape}, but there are {count} cases.")
        if not has_tracer(weights) and not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise ValueError(f"`weights` must be finite, not negative and not all zero: {weights}.")

    def __check_init__(self) -> None:
        if Family(self.build, *split_cases(self.cases)[:2]).integers:
            self._family(None, False)[1].check_arithmetic()

    def _family(self, stops: Any, is_thorough: bool) -> tuple[tuple[Any, ...], Family]:
        """One case's traced Model and Structure, its numbers for all cases, and the Family."""

        def over_cases(family: Family) -> tuple[Any, ...]:
            found = []

            def traced_leaves(case: Any) -> tuple[list[Any], list[Any]]:
                problem = family.problem(case)
                if not isinstance(problem, Problem) or isinstance(problem, RobustProblem):
                    raise TypeError(f"`build` must return a problem, not {type(problem).__name__}.")
                found.extend(model_of(problem, stops, is_thorough))
                varying, shared = _apart(_checked(found[0]))
                return _tracers(varying), _tracers(shared)

            rows, common = on_host(jax.vmap(traced_leaves, out_axes=(0, None))(family.arrays))
            return *found, rows, common

        try:
            return Family(self.build, *split_cases(self.cases)[:2]).traced(over_cases)
        except ValueError as error:
            if "out_axes" not in str(error):
                raise
            raise ValueError(
                "The cases share one control, so their times, `control_bounds`, `rate_limit` and "
                "Free ranges must not depend on the case."
            ) from None

    def _traced(self, stops: Any, is_thorough: bool, **_: bool) -> tuple[Model, Structure]:
        model, structure, rows, common = self._family(stops, is_thorough)[0]
        (varying, shared), count = _apart(model), split_cases(self.cases)[2]
        places = [i for i, leaf in enumerate(jax.tree.leaves(varying)) if isinstance(leaf, Tracer)]
        weights = np.ones(count) if self.weights is None else self.weights
        cases = Cases(tuple(rows), weights / weights.sum(), tuple(places), self.risk == "worst")
        first = _filled(shared, common).with_varying(_filled(varying, [row[0] for row in rows]))
        return dataclasses.replace(first, cases=cases), structure


def _checked(model: Model) -> Model:
    refused = {
        "a StaticProblem": model.is_static,
        "`switching`": model.switching is not None,
        "several objectives": model.objective_count != 1,
    }
    for name in (name for name, applies in refused.items() if applies):
        raise ValueError(f"RobustProblem does not combine with {name}.")
    return model


def _apart(model: Model) -> tuple[Any, Model]:
    """What may vary with the case, and the Model without it."""
    blank = [None] * (len(model.varying) - 1)
    return model.varying, model.with_varying((*blank, (None,) * len(model.segments)))


def _tracers(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer)]


def _filled(tree: Any, values: list[Any]) -> Any:
    rest = iter(values)
    return jax.tree.map(lambda leaf: next(rest) if isinstance(leaf, Tracer) else leaf, tree)
