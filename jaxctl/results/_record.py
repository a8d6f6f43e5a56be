"""The data of a Solution, which its printing, plots, tables and files read."""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._history import History
from .._support._arrays import namespace
from ..controls._signal import Signal
from ..problems._arguments import Structure
from ..problems._layout import Layout
from ._phases import PhaseSolution
from ._status import Status


class PhaseLayouts(eqx.Module):
    """The layouts of each phase's own state and control."""

    pairs: tuple[tuple[Layout, Layout], ...] = eqx.field(static=True)


class Record(eqx.Module):
    """See `Solution`, which adds the ways to show and save one."""

    cost: Float[Array, "*batch"]
    violation: Float[Array, "*batch"]
    status: Status
    evaluations: Int[Array, "*batch"]
    history: History
    _numbers: tuple[Any, ...]
    _structure: Structure = eqx.field(static=True)

    x: Float[Array, "*batch variables"] | None = None

    control: Signal | None = None
    state: Signal | None = None
    horizon: Float[Array, "*batch"] | None = None
    x0: Any = None
    # False if the dynamics amplify rounding so much that only each interval could be replayed.
    replays_open_loop: Bool[Array, "*batch"] | None = None

    averages: Float[Array, "*batch averages"] | None = None
    floquet_multipliers: Complex[Array, "*batch states"] | None = None

    costate: Signal | None = None
    multipliers: dict[str, Any] | None = None
    kkt_residual: Float[Array, "*batch"] | None = None

    # With integer controls, the cost if their modes could be blended.
    relaxed_cost: Float[Array, "*batch"] | None = None

    # The cost in each of a RobustProblem's cases.
    case_costs: Float[Array, "*batch cases"] | None = None

    # The real times at which several segments begin, and the last one ends.
    _edges: Float[Array, "*batch edges"] | None = None
    _phases: PhaseLayouts | None = None

    # With integer controls, the share of the cost by which it exceeds the best bound known.
    gap: Float[Array, "*batch"] | None = None

    @property
    def phases(self) -> tuple[PhaseSolution, ...] | None:
        """A PhasedProblem's phases, each with `start_time`, `horizon`, `control` and `state`."""
        if (
            self._phases is None
            or self._edges is None
            or self.control is None
            or self.state is None
        ):
            return None
        edges = namespace(self._edges).asarray(self._edges)
        return tuple(
            PhaseSolution.between(
                edges[..., i], edges[..., i + 1], self.control, self.state, layouts
            )
            for i, layouts in enumerate(self._phases.pairs)
        )

    @property
    def success(self) -> Bool[Array, "*batch"]:
        return self.status == "success"

    @property
    def conflicts(self) -> dict[str, float]:
        """If `infeasible`: how far each limit in the conflict would have to move, if it alone did.

        The moves are to first order, and the main limit comes first. Otherwise it is empty.
        """
        if self.violation.ndim:
            raise TypeError("Each case has its own conflicts: use solution[i].conflicts.")
        return self.status._moves()

    @property
    def _seconds(self) -> dict[str, float]:
        """Seconds by activity. They are outside the pytree, so that a seed gives equal pytrees."""
        return vars(self).get("_timed", {})

    def _with_seconds(self, seconds: dict[str, float]) -> Self:
        object.__setattr__(self, "_timed", seconds)
        return self

    @property
    def stable(self) -> Bool[Array, "*batch"] | None:
        """Whether no Floquet multiplier lies outside the unit circle, beyond rounding."""
        moduli = self.floquet_multipliers
        return None if moduli is None else abs(moduli).max(axis=-1) <= 1 + 1e-6

    @property
    def args(self) -> Any:
        """The problem's `args`, with each `Free` replaced by the value found."""
        return self._structure.build(self._numbers)

    @property
    def _start(self) -> tuple[Layout, Any]:
        """The layout of `x0`, and `x0` as real vectors."""
        assert self.state is not None and self.x0 is not None
        layout = self.state._layout
        if layout is None:
            return Layout.plain("x", self.x0.shape[-1]), self.x0
        layout = layout.leading(len(self.x0) if layout.names else 1)
        return layout, self.state.coefficients[..., 0, 0, : layout.size]

    def __len__(self) -> int:
        if not self.violation.ndim:
            raise TypeError("This Solution is a single case; only a batch has a length or indices.")
        return len(self.violation)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        index = np.arange(len(self))[index]  # JAX would clamp an index that is out of range
        return jax.tree.map(lambda leaf: leaf[index], self)
