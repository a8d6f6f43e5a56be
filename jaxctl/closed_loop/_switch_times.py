"""The times at which a model's functions jump, within a span of time that is itself traced."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._support._arrays import Scalar
from ..model._dynamic import DynamicModel
from ..model._function import Functions
from ..model._timeline import time_resolution
from ..model.breakpoints._timing import jumps_of
from ..transcription.staged._jumps import with_jumps_scheduled


def with_switch_times(
    model: DynamicModel, functions: Functions, first: Scalar, last: Scalar
) -> DynamicModel:
    """The model with the jumps of `functions` from `first` to `last` among its breakpoints."""
    # These jumps read neither the state nor the control, so any value will do.
    x, u = np.ones(model.state_layout.size), np.ones(model.control_count)
    inputs = (x, u, *model.arguments.fill(jnp.zeros(model.free_count)))
    jumps = jumps_of([(f, inputs) for f in functions], first, last, time_resolution(first, last))
    schedule = dataclasses.replace(model.schedule, jumps=jumps)
    return with_jumps_scheduled(dataclasses.replace(model, schedule=schedule))
