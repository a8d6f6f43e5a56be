"""One phase's part of a Solution."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._support._arrays import by_precision, namespace
from ..controls._signal import Signal
from ..problems._layout import Layout


class PhaseSolution(eqx.Module):
    """`control(t)` and `state(t)` take real time. At the end they give the values before a jump."""

    start_time: Float[Array, "*batch"]
    horizon: Float[Array, "*batch"]
    control: Signal
    state: Signal

    @classmethod
    def between(
        cls, begin: Any, end: Any, control: Signal, state: Signal, layouts: tuple[Layout, Layout]
    ) -> "PhaseSolution":
        signals = (
            _part(s, begin, end, own)
            for s, own in zip((control, state), layouts[::-1], strict=True)
        )
        return cls(begin, end - begin, *signals)


def _part(signal: Signal, begin: Any, end: Any, own: Layout) -> Signal:
    """The phase's own components of the signal, with every piece outside the phase made empty."""
    xp = namespace(signal, begin)
    knots = xp.asarray(signal.knots)
    begin = xp.asarray(begin)[..., None]
    end = xp.asarray(end)[..., None]
    near = by_precision(1e-13, 1e-6) * xp.maximum(abs(begin), abs(end))
    knots = xp.where(knots < begin + near, begin, xp.where(knots > end - near, end, knots))
    wide = signal._layout or Layout.plain(own.symbol, signal.coefficients.shape[-1])
    places = np.array(wide.places_of(own), int)
    parts = (
        xp.asarray(each)[..., places] for each in (signal.coefficients, signal.lower, signal.upper)
    )
    return Signal(knots, *parts, _layout=None if own.is_plain else own)
