"""The answer to a problem."""

import os
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Complex, Float, Int

from ..controls._signal import Signal
from ..problems._arguments import Structure
from ._history import History
from ._status import Status


class Solution(eqx.Module):
    """A verified result. Fields that do not apply to the problem or the method are None.

    `cost` and `violation` come from an independent check of the final point. `success` means
    feasible and confirmed; it does not prove that no better point exists. After `vmap` or
    `sweep`, every field has a leading axis, and `solution[i]` is one case.
    """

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
    x0: Float[Array, "*batch states"] | None = None
    # False if the dynamics amplify rounding so much that only each interval could be replayed.
    replays_open_loop: Bool[Array, "*batch"] | None = None

    averages: Float[Array, "*batch averages"] | None = None
    floquet_multipliers: Complex[Array, "*batch states"] | None = None

    costate: Signal | None = None
    multipliers: dict[str, Any] | None = None
    kkt_residual: Float[Array, "*batch"] | None = None

    @property
    def success(self) -> Bool[Array, "*batch"]:
        return self.status == "success"

    @property
    def stable(self) -> Bool[Array, "*batch"] | None:
        """Whether no Floquet multiplier lies outside the unit circle, beyond rounding."""
        moduli = self.floquet_multipliers
        return None if moduli is None else abs(moduli).max(axis=-1) <= 1 + 1e-6

    @property
    def args(self) -> Any:
        """The problem's `args`, with each `Free` replaced by the value found."""
        return self._structure.build(self._numbers)

    def __len__(self) -> int:
        if not self.violation.ndim:
            raise TypeError("This Solution is a single case; only a batch has a length or indices.")
        return len(self.violation)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Solution":
        index = np.arange(len(self))[index]  # JAX would clamp an index that is out of range
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __str__(self) -> str:
        from ._printing import describe

        return describe(self)

    def __repr__(self) -> str:
        traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(self))
        return "<Solution, traced>" if traced else str(self)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the solution, save it if given a `path`, and return the Matplotlib figure."""
        from ._plots import plot_solution

        return plot_solution(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `jaxctl.load` opens without the problem's functions."""
        from ._files import save

        save(self, path)

    def to_csv(self, path: str | os.PathLike[str], times: Any = None) -> None:
        """Write the trajectory at `times`, by default at even times and every knot.

        A static problem or a batch gives one row a case; a batch with `times`, its trajectories.
        """
        from ._tables import solution_to_csv

        solution_to_csv(self, path, times)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with one row a case. Needs the `tables` extra."""
        from ._tables import to_pandas

        return to_pandas(self)

    def to_xarray(self, times: Any = None) -> Any:
        """An `xarray.Dataset` over the cases, with trajectories. Needs the `tables` extra.

        They are sampled at `times`, or else at 201 even fractions of each case's own horizon.
        """
        from ._tables import to_xarray

        return to_xarray(self, times)
