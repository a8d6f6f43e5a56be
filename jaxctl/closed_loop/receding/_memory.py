"""What one step of a receding horizon hands to the next, and what it shows of its plan."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._support._arrays import Scalar, Vector, has_tracer, namespace
from ...compiling._parts import Packed
from ...controls._signal import Signal
from ...model._labels import as_label
from ...model.features.limits._rules import Past
from ...results._status import Status
from ...transcription.staged._jumps import unknown_if
from ._signature import Signature


class Plan(eqx.Module):
    """A step's prediction over its horizon. Both are functions of real time, as a Solution's."""

    control: Signal
    state: Signal


class Memory(eqx.Module):
    """What one step hands to the next. `status` says how that step ended.

    `cost` is its plan's, with the price of exceeding soft limits, and `iterations` counts its
    Newton steps.
    """

    status: Status
    cost: Scalar
    iterations: Int[Array, ""]
    _applied: Vector  # NaN before the first step
    _carried: Packed
    _outlook: Packed  # the Plan, and each path row's excess
    _signature: Signature = eqx.field(static=True)
    _past: Past | None = None  # with `switching`, of every control, just after the last step

    @property
    def plan(self) -> Plan:
        return self._opened()[0]

    @property
    def excess(self) -> dict[str, Any]:
        """How far the plan exceeds each state bound or path constraint, at its worst.

        Limits that hold are left out. Under a JAX transformation they are there, as zeros.
        """
        rows, found = self._opened()[1], {}
        for index, label in enumerate(map(as_label, self._signature.path)):
            found[label] = namespace(rows).maximum(rows[..., index], found.get(label, 0.0))
        if has_tracer(rows):
            return found
        return {
            label: amount if amount.ndim else float(amount)
            for label, amount in found.items()
            if np.any(amount != 0)
        }

    def _opened(self) -> tuple[Plan, Vector]:
        flat = self._outlook.flat
        if has_tracer(self._applied):  # a derivative of zero would pass for an answer
            flat += unknown_if(jnp.ones((), bool), self._applied)
        return Packed(flat, self._outlook.form).opened()


def taken_over(memory: Memory, signature: Signature) -> Memory:
    """Another controller's memory, in the order of this one's names, and with cold multipliers."""
    states, controls, path = memory._signature.orders_for(signature)
    carried = memory._carried.opened()
    plan, sizes = carried.plan, carried.sizes
    carried = carried._replace(
        plan=plan._replace(values=plan.values[:, controls], states=plan.states[:, states]),
        sizes=sizes._replace(
            state=sizes.state[states],
            control=sizes.control[controls],
            path=sizes.path[path],
            steerable=None if sizes.steerable is None else sizes.steerable[path],
        ),
        is_warm=jnp.zeros((), bool),
    )
    return dataclasses.replace(
        memory,
        _applied=memory._applied[controls],
        _carried=Packed.of(carried),
        _signature=signature,
        _past=memory._past and memory._past.of(controls),
    )
