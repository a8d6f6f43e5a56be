"""The relaxation of a problem with integer controls, in which its modes may be blended."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._support._arrays import namespace
from ...problems._parts import Algebraic, RateLimit
from .._model import Model

_ALONG = ("dynamics", "running_cost", "averages", "path_ineq", "integral_eq", "integral_ineq")


def relaxing_changes(problem: Any, model: Model) -> dict[str, Any]:
    """The keywords that make each function a weighted mean of its values in the modes.

    So the user's functions are still called at whole values alone.
    """
    modes, count = model.switching, model.control_count
    assert modes is not None
    is_switched, weights = modes.mask(count), modes.weight_columns(count)
    extra = max(weights) + 1 - count if len(weights) > len(modes.columns) else 0

    def blended(function: Any) -> Any:
        if not callable(function):
            return function and [blended(each) for each in function]

        def mean(t: Any, x: Any, u: Any, args: Any) -> Any:
            controls = (jnp.where(is_switched, row, u[:count]) for row in modes.rows(count))
            values = [function(t, x, model.control_layout.unpack(each), args) for each in controls]
            return _weighted(modes.weights(u, count), values)

        return mean

    changes = {name: blended(getattr(problem, name)) for name in _ALONG if hasattr(problem, name)}
    lower, upper = (
        np.append(np.where(is_switched, end, side), np.full(extra, end))
        for end, side in enumerate(model.control_bounds)
    )
    changes |= {"control_bounds": (lower, upper), "switching": None, "rate_limit": None}
    if problem.algebraic is not None:
        changes["algebraic"] = Algebraic(blended(problem.algebraic.eq), problem.algebraic.guess)
    if (rates := model.rate_limits) is not None:
        # Its end values are left out, which only relaxes it further.
        sides = ((rates.lower[0], -np.inf), (rates.upper[0], np.inf))
        changes["rate_limit"] = RateLimit(
            *(namespace(side).append(side, np.full(extra, end)) for side, end in sides)
        )
    return changes | _resource_changes(problem, model, changes)


def _weighted(weights: Any, values: list[Any]) -> Any:
    if isinstance(values[0], Mapping):
        return {name: _weighted(weights, [each[name] for each in values]) for name in values[0]}
    return sum(weights[index] * jnp.asarray(value) for index, value in enumerate(values))


def _resource_changes(problem: Any, model: Model, changes: dict[str, Any]) -> dict[str, Any]:
    """A limit on the mean of a switched control becomes one on the mean of its blend."""
    modes, count = model.switching, model.control_count
    assert modes is not None
    moved = [each for each in model.resources if each.index in modes.columns]
    if not moved:
        return {}
    result: dict[str, Any] = {
        "resources": [each for each in model.resources if each.index not in modes.columns]
    }

    def excess(limit: Any) -> Callable[..., Any]:
        powers = modes.rows(count)[:, limit.index] ** limit.power
        return lambda t, x, u, args: modes.weights(u, count) @ powers - limit.level

    def listed(stated: Any) -> list[Any]:
        return [stated] if callable(stated) else list(stated or ())

    kinds = ["ineq" if each.equals is None else "eq" for each in moved]
    if not model.is_periodic:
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
