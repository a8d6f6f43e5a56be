"""Relax a problem with integer controls, by partial outer convexification.

With `v_k` the integer controls' values in mode k, each function of (t, x, u) becomes

    f(t, x, u, w) = sum_k w_k f(t, x, u, v_k),    w_k >= 0,  sum_k w_k = 1,

and the weights `w` are continuous controls.

Reference: Sager, "Numerical Methods for Mixed-Integer Optimal Control Problems", 2005.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...._support._arrays import namespace
from ....problems._parts import Algebraic, RateLimit
from ....problems._problems import PeriodicProblem
from ..._dynamic import DynamicModel
from ...features.limits._means import Means
from ...features.limits._modes import Modes
from ...features.limits._rates import RateLimits
from ._roots_by_mode import RootsByMode

_PATH_FUNCTIONS = (
    "dynamics",
    "running_cost",
    "averages",
    "path_ineq",
    "integral_eq",
    "integral_ineq",
)


def with_relaxation(
    problem: Any, model: DynamicModel, times: list[Any], args: Any, model_of: Callable[..., Any]
) -> DynamicModel:
    """The model, with its relaxation stored in its Modes. `times` and `args` share each Free."""
    modes = model.find(Modes)
    assert modes is not None
    if modes.rules.has_start_cost and model.objective_count > 1:
        raise ValueError("`start_cost` adds to the one cost, but the problem has several.")
    changes = _changes(problem, model, modes) | {
        "args": args,
        model.boundary.time_keyword: times[-1],
    }
    relaxed = model_of(dataclasses.replace(problem, **changes), is_blend=True)[0]
    return model.with_limit(Modes, dataclasses.replace(modes, relaxed=relaxed))


def _changes(problem: Any, model: DynamicModel, modes: Modes) -> dict[str, Any]:
    """The keywords that make each function a weighted mean of its values in the modes.

    The user's functions are thus still called only at integer values.
    """
    count = model.control_count
    is_switched, weights = modes.fixed_controls(count), modes.weight_columns(count)
    extra = max(weights) + 1 - count if len(weights) > len(modes.columns) else 0
    equations, roots = model.regimes[0].algebraic, None
    if equations is not None and equations.reads_controls(modes.columns):
        roots = RootsByMode(problem, model, len(modes.table))

    def in_modes(function: Any, t: Any, x: Any, u: Any, args: Any) -> list[Any]:
        controls = (jnp.where(is_switched, row, u[:count]) for row in modes.values(count))
        return [
            function(t, roots.in_mode(x, i) if roots else x, model.control_layout.unpack(v), args)
            for i, v in enumerate(controls)
        ]

    def blended(function: Any) -> Any:
        if not callable(function):
            return function and [blended(each) for each in function]
        return lambda t, x, u, args: _weighted(
            modes.weights(u, count), in_modes(function, t, x, u, args)
        )

    changes = {
        name: blended(getattr(problem, name)) for name in _PATH_FUNCTIONS if hasattr(problem, name)
    }
    lower, upper = (
        np.append(np.where(is_switched, end, side), np.full(extra, end))
        for end, side in enumerate(model.control_bounds)
    )
    changes |= {"control_bounds": (lower, upper), "switching": None, "rate_limit": None}
    if roots is not None:
        changes |= roots.changes(in_modes, lambda u: modes.weights(u, count))
    elif problem.algebraic is not None:
        changes["algebraic"] = Algebraic(blended(problem.algebraic.eq), problem.algebraic.guess)
    if (rates := model.find(RateLimits)) is not None:
        # The control's initial and final values are left out, which only relaxes the problem
        # further.
        sides = ((rates.lower[0], -np.inf), (rates.upper[0], np.inf))
        changes["rate_limit"] = RateLimit(
            *(namespace(side).append(side, np.full(extra, end)) for side, end in sides)
        )
    return changes | _resource_changes(problem, model, modes, changes)


def _weighted(weights: Any, values: list[Any]) -> Any:
    if isinstance(values[0], Mapping):
        return {name: _weighted(weights, [each[name] for each in values]) for name in values[0]}
    return sum(weights[index] * jnp.asarray(value) for index, value in enumerate(values))


def _resource_changes(
    problem: Any, model: DynamicModel, modes: Modes, changes: dict[str, Any]
) -> dict[str, Any]:
    """Restate each limit on the mean of an integer control in terms of the weights."""
    count = model.control_count
    resources = means.resources if (means := model.find(Means)) is not None else ()
    moved = [each for each in resources if each.index in modes.columns]
    if not moved:
        return {}
    result: dict[str, Any] = {
        "resources": [each for each in resources if each.index not in modes.columns]
    }

    def excess(limit: Any) -> Callable[..., Any]:
        powers = modes.values(count)[:, limit.index] ** limit.power
        return lambda t, x, u, args: modes.weights(u, count) @ powers - limit.level

    def listed(stated: Any) -> list[Any]:
        return [stated] if callable(stated) else list(stated or ())

    kinds = ["ineq" if each.equals is None else "eq" for each in moved]
    if not isinstance(problem, PeriodicProblem):
        for kind in set(kinds):
            own = [excess(each) for each, its in zip(moved, kinds, strict=True) if its == kind]
            result[f"integral_{kind}"] = [*listed(changes[f"integral_{kind}"]), *own]
        return result
    size, averages = model.running_count, [changes["averages"], *map(excess, moved)]

    def of_stated(function: Any) -> Callable[..., Any]:
        return lambda q, args: function(q[:size], args)

    result["averages"] = lambda *at: jnp.concatenate([jnp.ravel(f(*at)) for f in averages])
    result["objective"] = of_stated(problem.objective or (lambda q, args: q))
    for kind in ("eq", "ineq"):
        own = [lambda q, _, i=size + i: q[i] for i, its in enumerate(kinds) if its == kind]
        stated = map(of_stated, listed(getattr(problem, f"average_{kind}")))
        result[f"average_{kind}"] = [*stated, *own]
    return result
