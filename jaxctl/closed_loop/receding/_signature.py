"""What must match for a controller to use a Memory that another one made."""

import dataclasses
from typing import Any

import numpy as np

from ...integration._integrator import Integrator
from ...model._dynamic import DynamicModel
from ...model.breakpoints._timing import expected_jumps
from ...problems._layout import Layout
from ...transcription.staged._jumps import MOST_CUTS
from .._measurement import Order


@dataclasses.dataclass(frozen=True)
class Signature:
    """The variables and the path constraints by name, and the other `traits` that shape a plan."""

    states: Layout
    controls: Layout
    path: tuple[str, ...]
    traits: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, model: DynamicModel, intervals: int, integrator: Integrator) -> "Signature":
        solver = integrator.solver
        costs, equalities, inequalities = model.finish_labels
        traits = {
            "intervals": intervals,
            "objectives": len(costs),
            "Free values": model.free_count,
            "algebraic states": model.algebraic_count,
            "path constraints": len(model.path_rows),
            "integrals": model.integral_count,
            "final equalities": len(equalities),
            "final inequalities": len(inequalities),
            **{
                name: count for each in model.limits for name, count in each.traits.items() if count
            },
            "breakpoints": model.schedule.times.size,
            "jumps in `path_ineq`": min(expected_jumps(model.regimes[0].path_ineq), MOST_CUTS),
            "kinks": model.kink_count,
            "the integrator's solver": solver and type(solver).__name__,
            "the integrator's steps": integrator.steps,
        }
        path = tuple(label for _, label in model.path_rows)
        return cls(model.differential_layout, model.control_layout, path, tuple(traits.items()))

    def differences(self, wanted: "Signature") -> str:
        own, other = dict(self.traits), dict(wanted.traits)
        pairs = ((name, own.get(name, 0), other.get(name, 0)) for name in own | other)
        return ", ".join(f"{name} ({a} for {b})" for name, a, b in pairs if a != b)

    def orders_for(self, wanted: "Signature") -> tuple[Order, Order, Order]:
        """The indices that put a memory's states, controls and path rows in the `wanted` order."""
        states = self.states.order_for(wanted.states, "memory")
        controls = self.controls.order_for(wanted.controls, "memory")
        if differences := self.differences(wanted):
            raise ValueError(
                f"`memory` comes from a controller that differs in {differences}. Start from this "
                "controller's own `init`."
            )
        path = np.arange(len(self.path))
        if sorted(self.path) == sorted(wanted.path):
            path[np.argsort(wanted.path, stable=True)] = np.argsort(self.path, stable=True)
        return states, controls, path
