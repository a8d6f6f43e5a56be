"""A feedback law round a solution."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._support._arrays import namespace
from ..controls._signal import Signal
from ..model._dynamic import DynamicModel
from ..model._feature import Use
from ..problems._arguments import Structure
from ..problems._layout import Layout
from ..problems._numbers import Bounds
from ..request._by_name import with_args_by_name
from ..results._solution import Solution
from ._limits import without_means
from ._measurement import measured


class Policy(eqx.Module):
    """`policy(t, x)` is `control(t) + gain(t) @ (x - state(t))`, clipped to the control bounds.

    It takes and gives the problem's own forms, and works under `jit` and `vmap`. For a cycle,
    `floquet_multipliers` are the closed loop's, the largest first.
    """

    floquet_multipliers: Complex[Array, " states"] | None
    # The nominal control, the nominal state and the flattened gain, concatenated.
    _signal: Signal
    _bounds: Bounds  # a row for each segment
    _solution: Solution
    _layouts: tuple[Layout, Layout] = eqx.field(static=True)
    _with_algebraic: Layout = eqx.field(static=True)

    def __call__(self, t: ArrayLike, x: Any) -> Any:
        x = measured(self._layouts[0], self._with_algebraic, x)
        return self._layouts[1].unpack(self._flat(t, x))

    def gain(self, t: ArrayLike) -> Any:
        """A matrix with a row for each control and a column for each real state."""
        return self._parts(t)[2]

    def _parts(self, t: ArrayLike) -> tuple[Any, Any, Any]:
        states, controls = (layout.size for layout in self._layouts)
        row = self._signal._flat(t)
        gain = row[..., controls + states :].reshape(*row.shape[:-1], controls, states)
        return row[..., :controls], row[..., controls : controls + states], gain

    def _unclipped(self, t: ArrayLike, x: Any) -> Any:
        control, state, gain = self._parts(t)
        return control + (gain * (x - state)[..., None, :]).sum(axis=-1)

    def _flat(self, t: ArrayLike, x: Any) -> Any:
        u, xp, edges = self._unclipped(t, x), namespace(self, t, x), self._solution._edges
        segment = 0
        if len(self._bounds[0]) > 1 and edges is not None:
            segment = xp.sum(xp.asarray(t)[..., None] >= xp.asarray(edges)[1:-1], axis=-1)
        return xp.clip(u, *(xp.asarray(side)[segment] for side in self._bounds))

    def _for(self, model: DynamicModel, structure: Structure) -> "Policy":
        """The same law, in the order of another problem's names."""
        layouts = (model.differential_layout, model.control_layout)
        states, controls = (
            own.order_for(wanted, "control")
            for own, wanted in zip(self._layouts, layouts, strict=True)
        )
        gains = controls.size + states.size * (1 + controls[:, None]) + states
        order = np.concatenate([controls, controls.size + states, gains.ravel()])
        signal = dataclasses.replace(
            self._signal, coefficients=self._signal.coefficients[..., order]
        )
        lower, upper = (side[:, controls] for side in self._bounds)
        solution = with_args_by_name(self._solution, structure)
        return Policy(
            self.floquet_multipliers, signal, (lower, upper), solution, layouts, model.state_layout
        )

    def _closed_loop_model(self, model: DynamicModel) -> DynamicModel:
        """The closed-loop model, whose "control" is the nominal control, nominal state and gain."""
        if not model.allows(Use.FEEDBACK):
            raise ValueError("A Policy does not combine with `switching`, `rate_limit` or cases.")
        count, limit = len(model.segments), np.full(self._signal.lower.size, np.inf)
        rows = np.minimum(np.arange(count), len(self._bounds[0]) - 1)
        return dataclasses.replace(
            without_means(model),
            feedback_bounds=(self._bounds[0][rows], self._bounds[1][rows]),
            control_bounds=(-limit, limit),
            control_layout=Layout.plain("u", limit.size),
            segment_bounds=None,
        )
