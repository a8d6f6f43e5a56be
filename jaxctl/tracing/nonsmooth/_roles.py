"""Classify a graph's operations: where its function jumps, has kinks, or has a limited domain."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._graph import REARRANGING, Graph, Operation
from ._dependence import MOVING, VARIABLES, Dependence, Source, union
from ._elementary import is_fractional
from ._rounding import width_shape
from ._switches import COMPARISONS, JUMPS, KINKS, deciding_inputs, mode_shape

_LINEAR = REARRANGING | {"add", "add_any", "convert_element_type", "neg", "reduce_sum", "sub"}
_PIECEWISE_LINEAR = _LINEAR | {"abs", "max", "min", "select_n"}
_FEW_EDGES = frozenset({*COMPARISONS, "abs", "interp", "max", "min", "searchsorted", "sign"})
# So many switches are allowed for in an operation that may switch repeatedly.
_REPEATED_SWITCHES = 16
# These alone cannot make a smooth pulse out of the time.
_PULSE_FREE = _PIECEWISE_LINEAR | JUMPS | KINKS | {"and", "div", "dot_general", "mul", "not", "or"}
_NEVER_NEGATIVE = frozenset({"abs", "exp", "hypot", "logistic", "sqrt", "square"})
_KEEPS_SIGN = REARRANGING | {"add", "div", "mul", "reduce_sum"}


class Roles(NamedTuple):
    """Indices of a graph's operations, by the special treatment that each needs."""

    # Jumps and kinks that depend on time alone, so that their times are known beforehand.
    scheduled: tuple[int, ...] = ()
    # Other jumps along a trajectory, which the search locates as it integrates.
    events: tuple[int, ...] = ()
    # Jumps and kinks that depend on time and traced numbers alone, if any of them is an event.
    timed: tuple[int, ...] = ()
    # How many switches to expect of the `timed` operations.
    timed_room: int = 0
    # All jumps and kinks that depend on time or on a variable.
    watched: tuple[int, ...] = ()
    # Nonlinear functions of time alone, where they meet the variables. Any may contain a pulse.
    signals: tuple[int, ...] = ()
    # Kinks in the variables, which are smoothed for Newton methods.
    rounded: tuple[int, ...] = ()
    roots: tuple[int, ...] = ()
    # Roots whose radicand may turn negative and make the result NaN: always, or in some branches.
    guarded: tuple[int, ...] = ()
    sometimes_guarded: tuple[int, ...] = ()
    # Sines and cosines that vary along a trajectory.
    waves: tuple[int, ...] = ()

    @property
    def jumps(self) -> tuple[int, ...]:
        """Another name for `events`, which also suits a function that is not integrated."""
        return self.events


def roles_of(graph: Graph, numbers: Sequence[Any], sources: Sequence[Source]) -> Roles:
    known = {s: n for s, n in zip(graph.runtime, numbers, strict=True) if isinstance(n, np.ndarray)}
    reach, slope = Dependence.of(graph, numbers, sources)
    # Each slot's degree in the variables is 0, 1, or 2 for anything nonlinear.
    degree = [int(bool(each & VARIABLES)) for each in reach]
    unsigned = {s for s, n in known.items() if n.dtype.kind == "f" and np.all(n >= 0)}
    found: dict[str, list[int]] = {name: [] for name in Roles._fields}

    for index, operation in enumerate(graph.operations):
        name, inputs = operation.name, operation.inputs
        is_real = graph.is_real(operation.outputs[0])
        deciding = deciding_inputs(graph, operation)
        moves, reads = union(slope, deciding), union(reach, deciding)
        is_look_up = moves == Source.CONTROL | Source.WHOLE and name == "convert_element_type"
        if moves & (MOVING | Source.FREE) and not (is_look_up or operation.is_in_smooth):
            found["watched"].append(index)
            if reads == Source.TIME:
                found["scheduled"].append(index)
            elif name in JUMPS and moves & MOVING:
                found["events"].append(index)
            if reads == Source.TIME | Source.UNKNOWN and moves & Source.TIME:
                found["timed"].append(index)
            if name in KINKS and moves & VARIABLES and all(width_shape(graph, operation)):
                found["rounded"].append(index)
        elif union(slope, inputs) & VARIABLES and not (name in JUMPS or operation.is_in_smooth):
            is_norm = name in ("hypot", "abs") or (name == "sqrt" and inputs[0] in unsigned)
            is_corner = name == "select_n" and len(inputs) == 3 and reach[inputs[0]] & VARIABLES
            # If the branches depend on the control and the condition does not, they cannot meet on
            # the switching surface.
            is_corner = is_corner and not union(slope, inputs) & Source.CONTROL & ~reach[inputs[0]]
            if is_real and (is_norm or (is_corner and max(degree[s] for s in inputs) == 1)):
                found["rounded"].append(index)
        if is_real and _is_root(operation, known) and reach[inputs[0]]:
            found["roots"].append(index)
            if inputs[0] not in unsigned and reach[inputs[0]] & (Source.STATE | Source.CONTROL):
                found["guarded"].append(index)
        if is_real and name in ("sin", "cos") and slope[inputs[0]] & MOVING:
            found["waves"].append(index)

        for slot in operation.outputs:
            degree[slot] = _degree(name, [degree[s] for s in inputs]) if slope[slot] else 0
        if _is_unsigned(operation, unsigned):
            unsigned.update(operation.outputs)

    always, sometimes = _roots_to_guard(graph, found["guarded"], reach)
    found |= {"guarded": always, "sometimes_guarded": sometimes, "signals": _signals(graph, reach)}
    if set(found["timed"]).isdisjoint(found["events"]):
        found["timed"] = []
    roles: dict[str, Any] = {name: tuple(indices) for name, indices in found.items()}
    roles["timed_room"] = _expected_switches(graph, found["timed"], reach)
    return Roles(**roles)


def _expected_switches(graph: Graph, switches: list[int], reach: Sequence[Source]) -> int:
    """How many switches to expect of these operations.

    A switching function that is linear in time crosses each edge once. Any other may cross often.
    """
    nonlinear: set[int] = set()
    for operation in graph.operations if switches else ():
        name, timed = operation.name, [s for s in operation.inputs if reach[s] & Source.TIME]
        is_scaling = name in ("mul", "div") and len(timed) == 1
        is_scaling &= name == "mul" or timed == list(operation.inputs[:1])
        if timed and not (nonlinear.isdisjoint(timed) and (name in _LINEAR or is_scaling)):
            nonlinear.update(operation.outputs)
    count = 0
    for operation in (graph.operations[index] for index in switches):
        name, size = operation.name, math.prod(mode_shape(graph, operation))
        if not nonlinear.isdisjoint(operation.inputs) or name not in _FEW_EDGES:
            count += _REPEATED_SWITCHES
        elif name in ("interp", "searchsorted"):
            count += size * graph.types[operation.inputs[name == "interp"]].shape[0]
        else:
            count += size
    return count


def _signals(graph: Graph, reach: Sequence[Source]) -> list[int]:
    """The operations that give `Roles.signals`.

    A variable divided by a function of time counts too, since the pulse is then in the quotient.
    """
    curves: dict[int, int] = {}  # For each slot, the operation that computes it.
    found = set()
    for index, operation in enumerate(graph.operations):
        name, inputs, result = operation.name, operation.inputs, operation.outputs[0]
        is_over_time = name == "div" and reach[inputs[1]] == Source.TIME
        if reach[result] != Source.TIME:
            found |= {index} if is_over_time else {curves[s] for s in inputs if s in curves}
        elif is_over_time or name not in _PULSE_FREE or any(slot in curves for slot in inputs):
            curves |= dict.fromkeys(filter(graph.is_real, operation.outputs), index)
    return sorted(found | {curves[slot] for slot in graph.outputs if slot in curves})


def _degree(name: str, degrees: list[int]) -> int:
    if name in ("mul", "dot_general"):
        return min(sum(degrees), 2)
    if name in _PIECEWISE_LINEAR or (name == "div" and not degrees[1]):
        return max(degrees)
    return 2 * any(degrees)


def _is_root(operation: Operation, known: dict[int, Any]) -> bool:
    if operation.name != "pow":
        return operation.name == "sqrt"
    return bool(np.any(is_fractional(known.get(operation.inputs[1], 0.5))))


def _is_unsigned(operation: Operation, unsigned: set[int]) -> bool:
    name, inputs = operation.name, set(operation.inputs[operation.name == "gate" :])
    return (
        name in _NEVER_NEGATIVE
        or (name in _KEEPS_SIGN | {"min", "dot_general"} and inputs <= unsigned)
        or (name == "max" and bool(inputs & unsigned))
        or (name in ("mul", "dot_general") and len(inputs) == 1 and _is_square(operation))
        or (name == "integer_pow" and operation.parameters["y"] % 2 == 0)
    )


def _is_square(operation: Operation) -> bool:
    return operation.parameters.get("dimension_numbers", [((0,), (0,))])[0] == ((0,), (0,))


def _roots_to_guard(
    graph: Graph, roots: list[int], reach: Sequence[Source]
) -> tuple[list[int], list[int]]:
    """The roots that always reach the result, and those that do in some branches.

    A root under a condition on its own radicand is left out, since its author has guarded it.
    """
    if not roots:
        return [], []
    makers = {slot: each for each in graph.operations for slot in each.outputs}

    def origins(slot: int) -> set[int]:
        """The varying values that a slot depends on, down to single entries of the inputs."""
        found, pending = set(), [slot]
        while pending:
            slot = pending.pop()
            maker = makers.get(slot)
            while maker is not None and maker.name == "gate":
                slot, maker = maker.inputs[1], makers.get(maker.inputs[1])
            if maker is not None and maker.name == "slice":
                source = makers.get(maker.inputs[0])
                whole = source.inputs[1] if source and source.name == "gate" else maker.inputs[0]
                found.add(hash((maker.identity, whole)))
            elif slot not in found and reach[slot] & (Source.STATE | Source.CONTROL):
                found.add(slot)
                pending += maker.inputs if maker else ()
        return found

    # For each slot, the conditions that stand between it and the result.
    conditions: dict[int, frozenset[int]] = dict.fromkeys(graph.outputs, frozenset())
    for operation in reversed(graph.operations):
        after = [conditions[slot] for slot in operation.outputs if slot in conditions]
        for slot in operation.inputs if after else ():
            if jnp.issubdtype(graph.types[slot].dtype, jnp.inexact):
                own = min(after, key=len)
                own |= {operation.inputs[0]} if operation.name == "select_n" else set()
                conditions[slot] = min(conditions.get(slot, own), own, key=len)
    always, sometimes = [], []
    for index in roots:
        operation = graph.operations[index]
        tests = conditions.get(operation.outputs[0])
        if tests == frozenset():
            always.append(index)
        elif tests and all(origins(operation.inputs[0]).isdisjoint(origins(t)) for t in tests):
            sometimes.append(index)
    return always, sometimes
