"""A feedback law round a solution."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._arrays import namespace
from ..controls._signal import Signal
from ..problems._layout import Layout
from ..problems._model import Model
from ..problems._numbers import Bounds
from ..results._solution import Solution


class Policy(eqx.Module):
    """`policy(t, x)` is `control(t) + gain(t) @ (x - state(t))`, clipped to the control bounds.

    It takes and gives the problem's own forms, and works under `jit` and `vmap`. For a cycle,
    `floquet_multipliers` are the closed loop's, the largest first.
    """

    floquet_multipliers: Complex[Array, " states"] | None
    # The nominal control, the nominal state and the gain, end to end.
    _course: Signal
    _bounds: Bounds  # a row for each segment
    _solution: Solution
    _layouts: tuple[Layout, Layout] = eqx.field(static=True)

    def __call__(self, t: ArrayLike, x: Any) -> Any:
        return self._layouts[1].unpack(self._flat(t, measured(self._layouts[0], x)))

    def gain(self, t: ArrayLike) -> Any:
        """A matrix with a row for each control and a column for each real state."""
        return self._parts(t)[2]

    def _parts(self, t: ArrayLike) -> tuple[Any, Any, Any]:
        states, controls = (layout.size for layout in self._layouts)
        row = self._course._flat(t)
        gain = row[..., controls + states :].reshape(*row.shape[:-1], controls, states)
        return row[..., :controls], row[..., controls : controls + states], gain

    def _unclipped(self, t: ArrayLike, x: Any) -> Any:
        control, state, gain = self._parts(t)
        return control + (gain * (x - state)[..., None, :]).sum(axis=-1)

    def _flat(self, t: ArrayLike, x: Any) -> Any:
        xp, edges = namespace(self, t, x), self._solution._edges
        segment = 0
        if len(self._bounds[0]) > 1 and edges is not None:
            segment = xp.sum(xp.asarray(t)[..., None] >= xp.asarray(edges)[1:-1], axis=-1)
        return xp.clip(self._unclipped(t, x), *(xp.asarray(side)[segment] for side in self._bounds))

    def _steering(self, model: Model) -> Model:
        """The model under this policy, whose control is the course."""
        needed = (model.differential_layout.size, model.control_count)
        if needed != tuple(layout.size for layout in self._layouts):
            raise ValueError(
                f"`control` is a Policy for other numbers of (states, controls) than {needed}."
            )
        if model.switching is not None or model.rate_limits is not None or model.cases:
            raise ValueError("A Policy does not combine with `switching`, `rate_limit` or cases.")
        count, limit = len(model.segments), np.full(self._course.lower.size, np.inf)
        rows = np.minimum(np.arange(count), len(self._bounds[0]) - 1)
        return dataclasses.replace(
            model,
            steered=(self._bounds[0][rows], self._bounds[1][rows]),
            control_bounds=(-limit, limit),
            control_layout=Layout.plain("u", limit.size),
            segment_bounds=None,
            resources=(),
        )


def measured(layout: Layout, x: Any) -> Any:
    """A state in the user's form as a real vector, without any algebraic part. It may be NaN."""
    if layout.names is None:
        if isinstance(x, Mapping):
            raise TypeError("`x` is a dict, but the problem's states have no names.")
        parts = [namespace(x).atleast_1d(namespace(x).asarray(x))[..., : layout.shapes[0][0]]]
    elif isinstance(x, Mapping) and not set(layout.names).isdisjoint(x):
        missing = [name for name in layout.names if name not in x]
        if missing:
            raise ValueError(f"`x` lacks {missing}.")
        parts = [namespace(x).ravel(namespace(x).asarray(x[name])) for name in layout.names]
    else:
        raise TypeError(f"`x` must be a dict with the names {list(layout.names)}.")
    xp = namespace(parts)
    halves = [
        half
        for part, is_complex in zip(parts, layout.is_complex, strict=True)
        for half in ((part.real, xp.imag(part)) if is_complex else (part,))
    ]
    vector = xp.asarray(halves[0] if len(halves) == 1 else xp.concatenate(halves, -1), float)
    if vector.shape[-1] != layout.size:
        raise ValueError(f"`x` has {vector.shape[-1]} numbers, but the state has {layout.size}.")
    return vector
