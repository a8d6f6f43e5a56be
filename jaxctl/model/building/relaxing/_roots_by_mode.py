"""Give a relaxed problem a copy of the algebraic states for each mode.

A blend of the equations, sum_k w_k g(x, z, v_k) = 0, has roots that no mode has. So each mode keeps
its own, g(x, z_k, v_k) = 0, and its functions are called with those. The problem's own algebraic
states become the mean z = sum_k w_k z_k, which is what its bounds and its ending read.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...._support._arrays import joined, namespace
from ....problems._layout import Layout
from ....problems._parts import Algebraic, as_waypoints
from ..._dynamic import DynamicModel

# Among named states, the copies go by a name that no keyword argument could have.
_COPIES = "algebraic states by mode"


class RootsByMode:
    """Its methods take the relaxed problem's state `x`, as the user's functions would get it."""

    def __init__(self, problem: Any, model: DynamicModel, modes: int):
        self._problem, self._model = problem, model
        self._layout = Layout.like("x", "guess", problem.algebraic.guess)
        self._shape = (modes, self._layout.size)

    def in_mode(self, x: Any, mode: int) -> Any:
        """The state with one mode's algebraic part."""
        own = self._copies(x)[mode]
        if isinstance(x, Mapping):
            return self._stated(x) | self._layout.unpack(own)
        return joined(x[: self._model.state_count], own)

    def changes(self, in_modes: Callable[..., list[Any]], weights: Callable[[Any], Any]) -> dict:
        """The keywords that change. `in_modes(f, t, x, u, args)` calls `f` in each mode."""
        problem, model = self._problem, self._model

        def equations(t: Any, x: Any, u: Any, args: Any) -> Any:
            own = model.state_layout.pack("x", self._stated(x))[model.state_count :]
            mean = jnp.sum(weights(u)[:, None] * self._copies(x), axis=0)
            residuals = in_modes(problem.algebraic.eq, t, x, u, args)
            return joined(own - mean, *map(jnp.asarray, residuals))

        guess = problem.algebraic.guess
        flat = self._layout.pack("guess", guess)
        xp = namespace(flat)
        if isinstance(guess, Mapping):
            guess = {**guess, _COPIES: xp.broadcast_to(flat, self._shape)}
        else:
            guess = xp.tile(flat, 1 + self._shape[0])
        waypoints = [
            dataclasses.replace(each, **self._unaware(each, "eq", "ineq", "cost"))
            for each in as_waypoints(problem.waypoints)
        ]
        changes = {"algebraic": Algebraic(equations, guess), "waypoints": waypoints or None}
        if problem.state_bounds is not None and not isinstance(problem.state_bounds, Mapping):
            sides = model.state_layout.bounds("state_bounds", problem.state_bounds)
            changes["state_bounds"] = tuple(
                namespace(side).append(side, np.full(self._shape, end))
                for side, end in zip(sides, (-np.inf, np.inf), strict=True)
            )
        return changes | self._unaware(problem, "terminal_cost", "terminal_eq", "terminal_ineq")

    def _copies(self, x: Any) -> Any:
        if isinstance(x, Mapping):
            return x[_COPIES]
        return x[self._model.state_layout.size :].reshape(self._shape)

    def _stated(self, x: Any) -> Any:
        if isinstance(x, Mapping):
            return {name: part for name, part in x.items() if name != _COPIES}
        return x[: self._model.state_layout.size]

    def _unaware(self, owner: Any, *keywords: str) -> dict[str, Any]:
        """The owner's functions of `(t, x, args)`, which see none of the copies."""

        def wrapped(function: Any) -> Any:
            if not callable(function):
                return function and [wrapped(each) for each in function]
            return lambda t, x, args: function(t, self._stated(x), args)

        return {each: wrapped(getattr(owner, each)) for each in keywords if hasattr(owner, each)}
