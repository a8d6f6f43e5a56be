"""Control classes: how a few numbers describe a control on a grid of intervals.

    u(t) = sum_j c_kj s^j,  s = (t - t_k) / (t_{k+1} - t_k),  t_k <= t < t_{k+1},

where the coefficients c are linear in the control's values. This is control vector
parameterisation. See Biegler, Nonlinear Programming, 2010.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import namespace
from .._support._checks import check_count
from ..problems._numbers import Bounds, as_bounds

Values = Float[Array, "values controls"]
Coefficients = Float[Array, "intervals terms controls"]
Node = Float[Array, "*knots rows controls"]


class Control(eqx.Module):
    """A family of controls that are one polynomial on each of `intervals` intervals."""

    intervals: int = eqx.field(static=True)

    free_knots: eqx.AbstractVar[bool]
    # Multiple shooting keeps `node_rows` rows of numbers at each knot, of which the first
    # `value_rows` are values. A continuous control's interval reads the next node too.
    node_rows: ClassVar[int] = 1
    value_rows: ClassVar[int] = 1
    is_continuous: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("intervals", self.intervals)

    @property
    def value_count(self) -> int:
        return self.intervals * self.value_rows + self.is_continuous

    @property
    def may_overshoot(self) -> bool:
        """Whether the control must be clipped to stay within its bounds."""
        return False

    def value_bounds(self, control_bounds: Bounds) -> Bounds:
        return control_bounds

    def coefficients(self, values: Values) -> Coefficients:
        """Each interval's polynomial in the position across it, from 0 to 1."""
        nodes = self.nodes(values).swapaxes(0, 1)
        return self.on_interval(nodes[:, :-1], nodes[:, 1:]).swapaxes(0, 1)

    def nodes(self, values: Values) -> Node:
        nodes = values.reshape(len(values) // self.node_rows, self.node_rows, values.shape[-1])
        return nodes if self.is_continuous else namespace(nodes).concatenate([nodes, nodes[-1:]])

    def values(self, nodes: Node) -> Values:
        shape = (len(nodes) * self.value_rows, nodes.shape[-1])
        return nodes[:, : self.value_rows].reshape(shape)[: self.value_count]

    @abc.abstractmethod
    def on_interval(self, node: Node, following: Node) -> Float[Array, "terms controls"]:
        """One interval's polynomial, from the nodes at its ends."""

    def joints(self, node: Node, following: Node) -> Node:
        """Rows that vanish when neighbouring nodes fit together."""
        return node[:0]

    def end_conditions(self, first: Node, last: Node) -> Node:
        """Rows that vanish when the first and last nodes are as the class requires."""
        return first[:0]

    def positions(self, knots: Float[Array, " knots"]) -> Float[Array, " values"]:
        """Where to sample a function to get values that approximate it."""
        return knots

    def from_samples(self, samples: Values) -> Values:
        return samples

    def weights(self, knots: Float[Array, " knots"]) -> Float[Array, " values"]:
        """The stretch of time that each value stands for."""
        halves = jnp.diff(knots) / 2
        return jnp.pad(halves, (1, 0)) + jnp.pad(halves, (0, 1))


class PiecewiseConstant(Control):
    """One value on each of `intervals` equal intervals; `free_knots` lets the knots move."""

    free_knots: bool = eqx.field(static=True, default=False)

    def on_interval(self, node: Node, following: Node) -> Float[Array, "terms controls"]:
        return node

    def positions(self, knots: Float[Array, " knots"]) -> Float[Array, " values"]:
        return (knots[:-1] + knots[1:]) / 2

    def weights(self, knots: Float[Array, " knots"]) -> Float[Array, " values"]:
        return jnp.diff(knots)


class PiecewiseLinear(Control):
    """A continuous broken line on `intervals` equal intervals; `free_knots` lets the knots move.

    With `node_bounds` wider than the control bounds, the nodes range over them and the line is
    clipped, which makes saturated arcs easy for an evolutionary method to hit.
    """

    free_knots: bool = eqx.field(static=True, default=False)
    node_bounds: Any = eqx.field(default=None, kw_only=True)

    is_continuous: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.node_bounds is not None:
            self.node_bounds = as_bounds("node_bounds", self.node_bounds)
            if any(isinstance(b, np.ndarray) and np.isinf(b).any() for b in self.node_bounds):
                raise ValueError("`node_bounds` must be finite.")

    @property
    def may_overshoot(self) -> bool:
        return self.node_bounds is not None

    def value_bounds(self, control_bounds: Bounds) -> Bounds:
        if self.node_bounds is None:
            return control_bounds
        (lower, upper), shape = self.node_bounds, control_bounds[0].shape
        if lower.shape not in ((1,), shape):
            raise ValueError(f"`node_bounds` has shape {lower.shape}, but the control has {shape}.")
        return lower + np.zeros(shape), upper + np.zeros(shape)

    def on_interval(self, node: Node, following: Node) -> Float[Array, "terms controls"]:
        return namespace(node, following).concatenate([node, following - node])


class CubicSpline(Control):
    """A natural cubic spline on `intervals` equal intervals, clipped to the control bounds."""

    free_knots: bool = eqx.field(static=True, default=False, init=False)

    is_continuous: ClassVar[bool] = True
    node_rows: ClassVar[int] = 3  # the value, the slope and the curvature

    @property
    def may_overshoot(self) -> bool:
        return True

    def nodes(self, values: Values) -> Node:
        inner = self.intervals - 1
        coupling = 4 * np.eye(inner) + np.eye(inner, k=1) + np.eye(inner, k=-1)
        bends = np.linalg.solve(coupling, 6 * np.diff(np.eye(inner + 2), n=2, axis=0))
        curvature = np.pad(bends, ((1, 1), (0, 0))) @ values
        xp = namespace(values)
        slope = xp.diff(values, axis=0) - (2 * curvature[:-1] + curvature[1:]) / 6
        slope = xp.concatenate([slope, slope[-1:] + curvature[-2:-1] / 2])
        return xp.stack([values, slope, curvature], axis=1)

    def on_interval(self, node: Node, following: Node) -> Float[Array, "terms controls"]:
        return namespace(node, following).stack(
            [node[0], node[1], node[2] / 2, (following[2] - node[2]) / 6]
        )

    def joints(self, node: Node, following: Node) -> Node:
        value = jnp.sum(self.on_interval(node, following), axis=0)
        return jnp.stack([value, node[1] + (node[2] + following[2]) / 2]) - following[:2]

    def end_conditions(self, first: Node, last: Node) -> Node:
        return jnp.stack([first[2], last[2]])


class Segments(Control):
    """A separate straight line on each interval: what `solve` uses when given no control.

    It can jump, so it holds a switch exactly, and on a smooth arc its cost converges with the
    fourth power of the interval length.
    """

    free_knots: bool = eqx.field(static=True, default=False, init=False)

    node_rows: ClassVar[int] = 2
    value_rows: ClassVar[int] = 2

    def on_interval(self, node: Node, following: Node) -> Float[Array, "terms controls"]:
        return namespace(node).stack([node[0], node[1] - node[0]])

    def positions(self, knots: Float[Array, " knots"]) -> Float[Array, " values"]:
        # The samples lie inside the interval, since the sampled function may jump at a knot.
        return (
            knots[:-1, None] + (knots[1:] - knots[:-1])[:, None] * np.array([0.25, 0.75])
        ).ravel()

    def from_samples(self, samples: Values) -> Values:
        early, late = samples[::2], samples[1::2]
        return (
            namespace(samples)
            .stack([3 * early - late, 3 * late - early], axis=1)
            .reshape(samples.shape)
            / 2
        )

    def weights(self, knots: Float[Array, " knots"]) -> Float[Array, " values"]:
        return jnp.repeat(jnp.diff(knots) / 2, 2)
