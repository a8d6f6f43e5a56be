"""The cases of a RobustProblem: minimise the mean or the worst of J_i(u), over one control u.

Each case has its own numbers and states, and meets every constraint. This is the scenario
approximation of Shapiro, Dentcheva and Ruszczynski, Lectures on Stochastic Programming, 2009,
chapter 5. An ordinary problem has `OneCase`, which adds no axis, so the same code serves both.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support._arrays import highest, take
from ...problems._layout import Layout
from .._feature import Feature, Use

if TYPE_CHECKING:
    from .._dynamic import DynamicModel

T = TypeVar("T")

_AXIS = "cases"


class OneCase(Feature):
    @property
    def count(self) -> int:
        return 1

    def each(self, model: "DynamicModel", function: Callable[..., T], *rows: Any) -> T:
        """`function(model, *rows)` for each case, along a leading axis of `rows` and the result."""
        return function(model, *rows)

    def swapped(self, states: Any) -> Any:
        """An array by knot and case as one by case and knot, or the other way round."""
        return states

    def shared(self, states: Float[Any, "knots states"]) -> Any:
        """The same states for every case."""
        return states

    def knot_states(self, states: Float[Any, "knots cases states"]) -> Any:
        """The states of a Solution that may have other cases, or none, as this model's."""
        return states[:, 0]

    def largest(self, tree: T) -> T:
        """The maximum over the cases of a result of `each`. `mean` takes the same input."""
        return tree

    def mean(self, values: Any) -> Any:
        return values

    def total(self, own: Array) -> Array:
        """Within `each`, the sum over all the cases."""
        return own

    def rows_for(self, members: int) -> tuple[Any, ...]:
        """The numbers of so many cases, evenly spread, for `with_row`."""
        return ()

    def with_row(self, model: "DynamicModel", row: tuple[Any, ...]) -> "DynamicModel":
        """The model of one case alone."""
        return model

    def stacked(self, model: "DynamicModel") -> "DynamicModel":
        """The model with a row for each case in every number that varies."""
        return model

    def laid_out(self, layout: Layout) -> Layout:
        """The layout of a result's states."""
        return layout


class Cases(OneCase):
    """The leaves of `varying(model)` at `places`, with a row for each case.

    The model itself holds the first case's. Each case has its own jumps and its own path to the
    target, and spends time on every empty interval.
    """

    rows: tuple[Any, ...]
    weights: Float[Array, " cases"]
    places: tuple[int, ...] = eqx.field(static=True)
    is_worst: bool = eqx.field(static=True)

    name: ClassVar[str] = "a RobustProblem"
    rules_out: ClassVar[Use] = (
        Use.STRAIGHT_STARTS
        | Use.ONE_KERNEL
        | Use.PADDED_GRID
        | Use.FOLLOWING_JUMPS
        | Use.STATE_DERIVATIVES
        | Use.FEEDBACK
        | Use.STEADY_STATE
    )

    def risk(self, costs: Float[Array, "cases objectives"]) -> Float[Array, " objectives"]:
        return highest(costs, 0) if self.is_worst else self.mean(costs)

    @property
    def count(self) -> int:
        return self.weights.shape[-1]

    def each(self, model: "DynamicModel", function: Callable[..., T], *rows: Any) -> T:
        def of_case(row: tuple[Any, ...], *own: Any) -> T:
            return function(self.with_row(model, row), *own)

        return jax.vmap(of_case, axis_name=_AXIS, axis_size=self.count)(self.rows, *rows)

    def swapped(self, states: Any) -> Any:
        return states.swapaxes(0, 1)

    def shared(self, states: Float[Any, "knots states"]) -> Any:
        return states[:, None]

    def knot_states(self, states: Float[Any, "knots cases states"]) -> Any:
        return states[:, np.arange(self.count) % states.shape[1]]

    def largest(self, tree: T) -> T:
        return jax.tree.map(lambda leaf: jnp.max(leaf, axis=0), tree)

    def mean(self, values: Any) -> Any:
        return self.weights @ values

    def total(self, own: Array) -> Array:
        return jax.lax.psum(own, _AXIS)

    def rows_for(self, members: int) -> tuple[Any, ...]:
        return take(self.rows, np.linspace(0, self.count - 1, members).astype(int))

    def with_row(self, model: "DynamicModel", row: tuple[Any, ...]) -> "DynamicModel":
        leaves, treedef = jax.tree.flatten(varying(model))
        for place, leaf in zip(self.places, row, strict=True):
            leaves[place] = leaf
        return dataclasses.replace(with_varying(model, treedef.unflatten(leaves)), cases=OneCase())

    def stacked(self, model: "DynamicModel") -> "DynamicModel":
        return self.with_row(model, self.rows)

    def laid_out(self, layout: Layout) -> Layout:
        return dataclasses.replace(layout, cases=self.count)


class Varying(NamedTuple):
    """The parts of a model that may differ between cases. Any other limit is None here."""

    arguments: Any
    regimes: Any
    ending: Any
    start: Any
    limits: tuple[Any, ...]
    jumps: Any
    junctions: tuple[Any, ...]


def varying(model: "DynamicModel") -> Varying:
    limits = tuple(each if each.may_vary else None for each in model.limits)
    junctions = tuple(each.junction for each in model.segments)
    whole = (model.arguments, model.regimes, model.ending, model.start)
    return Varying(*whole, limits, model.schedule.jumps, junctions)


def with_varying(model: "DynamicModel", parts: Varying) -> "DynamicModel":
    segments = zip(model.segments, parts.junctions, strict=True)
    limits = zip(model.limits, parts.limits, strict=True)
    return dataclasses.replace(
        model,
        arguments=parts.arguments,
        regimes=parts.regimes,
        ending=parts.ending,
        start=parts.start,
        limits=tuple(new if old is None or old.may_vary else old for old, new in limits),
        schedule=dataclasses.replace(model.schedule, jumps=parts.jumps),
        segments=tuple(dataclasses.replace(each, junction=new) for each, new in segments),
    )
