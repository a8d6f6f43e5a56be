"""Functions of time that hold their own data, so they can be saved, batched and traced."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._support._arrays import known, namespace
from ..problems._layout import Layout
from ..problems._numbers import check_no_clock_time


def polynomial(coefficients: Any, position: Any) -> Any:
    """Horner's rule over a list of terms, or the second axis from the end, the constant first."""
    terms = coefficients
    if not isinstance(terms, list):
        terms = [coefficients[..., power, :] for power in range(coefficients.shape[-2])]
    return functools.reduce(lambda value, term: value * position + term, terms[::-1])


class Signal(eqx.Module):
    """A piecewise polynomial of time, clipped to `lower` and `upper`.

    Call it with a time to get a vector, or with an array of times to get one row each; with
    names, a dict of those. `knots` runs from the start to the end, and holds every time where the
    signal or a derivative may jump. At a jump it takes the later value. Outside that range it
    repeats if periodic, and else holds.
    """

    knots: Float[Array, "*batch pieces+1"]
    coefficients: Float[Array, "*batch pieces terms components"]
    lower: Float[Array, "*batch components"]
    upper: Float[Array, "*batch components"]
    is_periodic: bool = eqx.field(static=True, default=False)
    _layout: Layout | None = eqx.field(static=True, default=None)

    def __call__(self, t: ArrayLike) -> Any:
        return self._flat(t) if self._layout is None else self._layout.unpack(self._flat(t))

    @classmethod
    def _unbounded(cls, knots: Any, coefficients: Any, is_periodic: bool = False) -> "Signal":
        limit = known(np.full(coefficients.shape[-1], np.inf), coefficients.dtype)
        return cls(knots, coefficients, -limit, limit, is_periodic)

    def _labels(self, symbol: str) -> list[str]:
        """A label for each real component: its name, or else `symbol` and its index."""
        layout = self._layout or Layout.plain(symbol, self.coefficients.shape[-1])
        return layout.labels if layout.symbol == symbol else layout.labelled(symbol)

    def _laid_out(self, layout: Layout, keyword: str) -> "Signal":
        """With its named components in the order of `layout`. Unnamed ones stay in their own."""
        own = self._layout
        if own is None or own.names is None or layout.names is None:
            return self
        order, layout = own.order_for(layout, keyword), dataclasses.replace(layout, cases=own.cases)
        if layout == own:
            return self
        values, lower, upper = (a[..., order] for a in (self.coefficients, self.lower, self.upper))
        return Signal(self.knots, values, lower, upper, self.is_periodic, layout)

    def _flat(self, t: ArrayLike) -> Float[Array, "*batch_and_times components"]:
        """The values as real vectors, whatever their names."""
        check_no_clock_time("t", *jax.tree.leaves(t))
        if self.knots.ndim > 1:
            return jax.vmap(lambda signal: signal._flat(t))(self)
        # An outside integrator calls this thousands of times, and NumPy answers far sooner.
        xp = namespace(self, t)
        asked, knots = xp.asarray(t, float), xp.asarray(self.knots)
        begin, end = knots[0], knots[-1]
        inside = (
            begin + (asked - begin) % (end - begin)
            if self.is_periodic
            else xp.clip(asked, begin, end)
        )
        t = xp.where((asked < begin) | (asked > end), inside, asked)
        last = xp.sum(knots < end) - 1  # pieces of no length may trail
        piece = xp.clip(xp.searchsorted(knots, t, side="right") - 1, 0, xp.maximum(last, 0))
        width = knots[piece + 1] - knots[piece]
        position = (t - knots[piece]) / xp.where(width > 0, width, 1.0)
        value = polynomial(xp.asarray(self.coefficients)[piece], position[..., None])
        lower, upper = xp.asarray(self.lower), xp.asarray(self.upper)
        return xp.where(value < lower, lower, xp.where(value > upper, upper, value))

    @classmethod
    def through(
        cls,
        times: Float[Array, "intervals samples"],
        values: Float[Array, "intervals samples components"],
        rates: Float[Array, "intervals samples components"],
        is_periodic: bool = False,
    ) -> "Signal":
        """The cubic Hermite interpolant of samples that include both ends of each interval."""
        widths = jnp.diff(times)[..., None]
        first, rise = values[:, :-1], jnp.diff(values, axis=1)
        leaving, arriving = widths * rates[:, :-1], widths * rates[:, 1:]
        terms = [first, leaving, 3 * rise - 2 * leaving - arriving, leaving + arriving - 2 * rise]
        coefficients = jnp.stack(terms, axis=2).reshape(-1, 4, values.shape[-1])
        knots = jnp.append(times[:, :-1].ravel(), times[-1, -1])
        return cls._unbounded(knots, coefficients, is_periodic)


def simplified(signal: Signal, merge: bool) -> Signal:
    """The same function without its empty pieces and, if `merge`, its needless knots."""
    knots, coefficients = np.asarray(signal.knots), np.asarray(signal.coefficients)
    real = np.diff(knots) > 0
    if not real.any():
        return signal
    starts, coefficients = knots[:-1][real], coefficients[real]
    if merge:
        constant = np.all(coefficients[:, 1:] == 0, axis=(1, 2))
        repeats = constant[1:] & np.all(coefficients[1:] == coefficients[:-1], axis=(1, 2))
        starts, coefficients = (part[np.append(True, ~repeats)] for part in (starts, coefficients))
    knots, coefficients = jax.device_put((np.append(starts, knots[-1]), coefficients))
    return dataclasses.replace(signal, knots=knots, coefficients=coefficients)
