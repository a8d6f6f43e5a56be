"""How finely a trajectory is checked, and what the check records of it."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._support._arrays import Scalar, Vector
from ..compiling._parts import Held
from ..controls._signal import Signal
from ..integration._flow import Flow
from ..model._dynamic import DynamicModel

# Samples over the horizon, for a path constraint or an eager result.
_DENSE = 1024
# Samples over the horizon otherwise, since a batch of results must stay small.
_SPARSE = 96
_MOST_DENSE_CASES = 8


class Inspection(Held):
    """The search's flow, and how finely it is sampled.

    Each part of an interval has `split` subdivisions for the check, and `kept` for `state(t)`.
    """

    flow: Flow
    split: int = eqx.field(static=True)
    kept: int = eqx.field(static=True)

    @classmethod
    def of(cls, flow: Flow, intervals: int, is_batched: bool, clips: bool = True) -> "Inspection":
        """If `clips`, the control is clipped as its Signal is, so rounding cannot cross a bound."""

        def split(total: int, least: int) -> int:
            return 2 ** math.ceil(math.log2(max(total / intervals / flow.parts, least)))

        dense, sparse = split(_DENSE, 4), split(_SPARSE, 1)
        stepper = flow.stepper.with_steps(1)
        flow = Flow(flow.model.as_written(), stepper, flow.samples, flow.cuts, clips, flow.clips)
        if not is_batched and flow.model.case_count <= _MOST_DENSE_CASES:
            return cls(flow, dense, dense)
        return cls(flow, dense if flow.model.path_rows else sparse, sparse)

    def with_model(self, model: DynamicModel) -> "Inspection":
        return dataclasses.replace(self, flow=self.flow.with_model(model))

    def denser(self, factor: int) -> "Inspection":
        return dataclasses.replace(self, split=factor * self.split, kept=factor * self.split)


class Peaks(NamedTuple):
    """The path constraints' maxima over each part of an interval, and values at the parts' ends."""

    height: Float[Array, "intervals parts rows"]
    place: Float[Array, "intervals parts rows"]  # as a share of the part
    at_samples: Float[Array, "intervals parts+1 rows"]
    allowed: Float[Array, "intervals 1 rows"]


class Path(NamedTuple):
    """The replayed trajectory. `drift` is its largest scaled distance from the search's states."""

    state: Signal
    integrals: Vector
    multipliers: Array
    peaks: Peaks
    drift: Scalar
    interpolation_error: Scalar
    is_piecewise: Bool[Array, ""]
    case_costs: Vector | None = None
