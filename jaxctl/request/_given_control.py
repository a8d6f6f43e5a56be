"""The `control` of `simulate`, as a Signal and free values."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support._arrays import has_tracer, namespace
from .._support._tolerances import tolerances
from ..compiling._stage import is_traced
from ..controls._fitting import EVEN_PIECES, fit, fit_adaptively
from ..controls._signal import Signal
from ..model._dynamic import DynamicModel
from ..model._model import FreeValues
from ..problems._arguments import Structure
from ..problems._guess import Guess
from ..transcription.staged._jumps import knots_with_jumps
from ._guess import sample_control
from ._matched import matched


def control_signal(model: DynamicModel, control: Any, free: FreeValues) -> tuple[Signal, Any]:
    """The control as a Signal with a knot on each edge and breakpoint, and whether it matches."""
    begin, edges = model.start_time, model.edges(free)

    def sample(elapsed: Any) -> Array:
        return sample_control("control", control, begin + elapsed, model)

    known = [
        getattr(control, "knots", np.zeros(0)) - begin,
        model.schedule.times - begin,
        edges[1:-1],
    ]
    if is_traced(model, control, free) or has_tracer(sample(np.zeros(1))):
        even = edges[-1] * jnp.linspace(0, 1, EVEN_PIECES + 1)
        knots = knots_with_jumps(model, even, jnp.clip(jnp.concatenate(known), 0, edges[-1]), edges)
        coefficients, errors, size = fit(sample, knots[:-1], jnp.diff(knots))
        # Errors are weighted by length, so that an empty interval does not count.
        is_resolved = jnp.all(
            errors * jnp.diff(knots)[:, None] <= tolerances().gap * size * edges[-1]
        )
    else:
        knots, coefficients, is_resolved = fit_adaptively(
            sample, float(edges[-1]), np.concatenate(known)
        )
        # Padding to a power of two lets similar controls share compiled code.
        count = len(coefficients)
        spare = 2 ** math.ceil(math.log2(max(count, 2 * EVEN_PIECES))) - count
        knots = np.pad(knots, (0, spare), "edge")
        coefficients = np.pad(coefficients, ((0, spare), (0, 0), (0, 0)), "edge")
        is_resolved = np.bool_(is_resolved)
    return model.boundary.extended(Signal._unbounded(begin + knots, coefficients)), is_resolved


def fitted_signal(sample: Any, knots: Any, model: DynamicModel) -> Signal:
    knots = namespace(knots).asarray(knots)
    coefficients = fit(sample, knots[:-1], knots[1:] - knots[:-1])[0]
    return model.boundary.extended(Signal._unbounded(knots, coefficients))


def stated_free_values(model: DynamicModel, structure: Structure, guess: Guess) -> FreeValues:
    if model.control_count or guess.state is not None:
        raise TypeError(
            "`simulate` takes a Guess only for a problem with no control, and with no `state`. "
            "Pass the control itself, or a Solution."
        )
    stated, (lower, upper) = matched(guess, model, structure), model.free_bounds
    if not np.all(stated.is_given | (not has_tracer(lower, upper) and lower == upper)):
        raise ValueError(
            "`problem` has a Free time or entry of `args`, and `control` does not say what value "
            "it takes. Pass a Solution, or Guess(horizon=..., args=...) with a value for each."
        )
    return namespace(stated, lower).where(stated.is_given, stated.free, lower)
