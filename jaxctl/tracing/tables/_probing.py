"""Evaluate a graph on both sides of each edge of each axis, to see which values jump there.

With an edge `e` and a tiny step `h`, a value `v`

    jumps       if  |v(e + h) - v(e - h)|   >  100 (h max|v'| + eps max|v|),
    has a kink  if  |v'(e + h) - v'(e - h)| >  tolerance * max|v'|.

Only the operations near the look-ups are run. Their unknown inputs are drawn at random, so that a
factor which happens to vanish at one point cannot hide a jump.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._internals._tracers import untraced
from ..._support._arrays import by_precision, finite_or, joined, on_host
from ...compiling._digest import hashed, of_array
from ...compiling._stage import ONCE, kernel, outside_precompilation
from .._graph import Graph, Operation
from ..nonsmooth import _switches
from ..nonsmooth._dependence import Dependence
from ._axes import LOOK_UPS, Axis, axes_of
from ._regions import needed_for, regions_of

# Each axis is probed in so many random cells of the other axes.
_CROSSINGS = 12
# A jump must be this many times the change that the slope explains.
_JUMP_PER_SLOPE = 100
# It must exceed that by this many rounding errors.
_JUMP_PER_ROUNDING = 100


class Findings(NamedTuple):
    """What the probe finds along one axis.

    `jumping` slots may jump at an edge, and the slopes of `bending` ones do. `flipping` slots are
    the results of other switches that change within a cell.
    """

    jumping: set[int]
    bending: set[int]
    flipping: set[int]


class _Plan(NamedTuple):
    """The operations to run, their inputs, and the columns to examine: values, then modes."""

    axes: list[Axis]
    constant: list[Operation]
    varying: list[Operation]
    given: list[int]
    values: list[int]
    switches: list[Operation]

    @classmethod
    def of(cls, graph: Graph, dependence: Dependence) -> "_Plan":
        axes = axes_of(graph, dependence)
        regions = regions_of(graph, dependence, axes)
        switched = set().union(*(each.switched for each in regions))
        coordinates = {axis.coordinate for axis in axes}
        inner = set().union(*(each.slots for each in regions)) - (coordinates - switched)
        varying = needed_for(graph, switched, inner)
        invariant = {
            slot
            for each in graph.operations
            for slot in each.outputs
            if each.is_safe and not dependence.varies(slot)
        }
        constant = needed_for(graph, {slot for each in varying for slot in each.inputs}, invariant)
        made = {slot for each in (*constant, *varying) for slot in each.outputs} | coordinates
        read = {slot for each in (*constant, *varying) for slot in each.inputs}
        examined = [each for each in varying if each.outputs[0] in switched]
        return cls(
            axes,
            constant,
            varying,
            sorted(read - made),
            [s for o in examined for s in o.outputs if graph.is_real(s) or o.name in LOOK_UPS],
            [
                each
                for each in examined
                if each.name in _switches.JUMPS
                and any(map(dependence.slopes, _switches.deciding_inputs(graph, each)))
            ],
        )

    def columns(self, constants: dict[int, Any], *coordinates: Any) -> Array:
        """The examined columns. A given coordinate overrides one that another table computes."""
        placed = {axis.coordinate: each for axis, each in zip(self.axes, coordinates, strict=True)}
        values = dict(constants)

        def operands(operation: Operation) -> list[Any]:
            return [placed[slot] if slot in placed else values[slot] for slot in operation.inputs]

        for each in self.varying:
            values.update(zip(each.outputs, each.apply(operands(each)), strict=True))
        modes = [_switches.mode_of(o, operands(o), values[o.outputs[0]]) for o in self.switches]
        return joined(*(jnp.real(values[slot]).astype(float) for slot in self.values), *modes)


def probed(graph: Graph, dependence: Dependence, known: dict[int, Any]) -> list[Findings]:
    """The Findings for each axis. `known` has the numbers and inputs whose values are known."""
    plan = _Plan.of(graph, dependence)
    with untraced(), outside_precompilation():
        flags = on_host(_probe(graph, dependence, _samples(graph, known, plan.given)))
    slots = [*plan.values, *(each.outputs[0] for each in plan.switches)]
    ends = np.cumsum([math.prod(graph.types[slot].shape) for slot in slots])
    findings = []
    for rows in flags:
        parts: list[Any] = [
            np.any(part, axis=1).tolist() for part in np.split(rows, ends[:-1], axis=1)
        ]
        of_slots, count = list(zip(slots, parts, strict=True)), len(plan.values)
        findings.append(
            Findings(
                {
                    slot
                    for slot, (is_finite, jumps, *_) in of_slots[:count]
                    if jumps or not is_finite
                },
                {slot for slot, (*_, has_kink, _) in of_slots[:count] if has_kink},
                {slot for slot, (*_, flips) in of_slots[count:] if flips},
            )
        )
    return findings


def _samples(graph: Graph, known: dict[int, Any], slots: Sequence[int]) -> list[np.ndarray]:
    """Each slot's known value, or else increasing random values that could be a table's nodes.

    Slots that are computed alike get equal values, as an interpolation's two weights may need.
    """
    seeds = {slot: hashed(of_array(value)) for slot, value in known.items()}
    for operation in graph.operations:
        operands = [seeds.get(slot, slot) for slot in operation.inputs]
        for place, slot in enumerate(operation.outputs):
            seeds[slot] = hashed(iter([operation.identity, operands, place]))

    def sample(slot: int) -> np.ndarray:
        kind = graph.types[slot]
        if slot in known:
            return np.asarray(known[slot], kind.dtype)
        draw = np.random.default_rng(int(seeds[slot], 16) if slot in seeds else slot)
        values = np.cumsum(draw.uniform(0.5, 1.5, math.prod(kind.shape))).reshape(kind.shape)
        return np.zeros(kind.shape, bool) if kind.dtype == bool else values.astype(kind.dtype)

    return list(map(sample, slots))


@kernel(ONCE)
def _probe(graph: Graph, dependence: Dependence, given: list[Any]) -> Bool[Array, "axes 4 columns"]:
    """Whether each column is ever finite, jumps, has a kink, or differs across a cell."""
    plan = _Plan.of(graph, dependence)
    axes, constants = plan.axes, dict(zip(plan.given, given, strict=True))
    for each in plan.constant:
        constants.update(zip(each.outputs, each.on(constants), strict=True))
    likes = [graph.types[axis.coordinate] for axis in axes]
    edges = [jnp.sort(a.edges(constants, like), 0) for a, like in zip(axes, likes, strict=True)]
    longest = max(map(len, edges))
    edges = [each[np.minimum(np.arange(longest), len(each) - 1)] for each in edges]
    offsets = list(map(_offsets, edges))
    is_cell = [
        jnp.all((jnp.diff(at, axis=0) > 4 * offset[1:]).reshape(longest - 1, at[0].size), axis=1)
        for at, offset in zip(edges, offsets, strict=True)
    ]

    def cross(chosen: tuple[Any, list[Any]]) -> Any:
        number, elsewhere = chosen
        steps = [jnp.where(number == place, each, 0) for place, each in enumerate(offsets)]
        points = [
            jnp.where(number == place, jnp.concatenate([at - step, at + step]), cell)
            for place, (at, step, cell) in enumerate(zip(edges, steps, elsewhere, strict=True))
        ]
        columns = jax.vmap(lambda *coordinates: plan.columns(constants, *coordinates))
        both = jax.jvp(columns, points, [jnp.concatenate([step, step]) for step in steps])
        values, changes = (each.reshape(2, longest, -1) for each in both)
        return _flags(values, changes, jnp.stack(is_cell)[number])

    draw, count = np.random.default_rng(0), len(axes) * _CROSSINGS
    cells = [
        _within_cells(axis.switches[0].edges(constants, like), draw, count).astype(like.dtype)
        for axis, like in zip(axes, likes, strict=True)
    ]
    flags = jax.lax.map(cross, (np.arange(count) // _CROSSINGS, cells))
    return jnp.any(flags.reshape(len(axes), _CROSSINGS, *flags.shape[1:]), axis=1)


def _offsets(edges: Array) -> Array:
    """A step from each edge that is tiny relative to the axis, yet survives rounding."""
    span, is_double = edges[-1] - edges[0], edges.dtype == np.float64
    share = (1e-8 if is_double else 1e-5) * jnp.where(span > 0, span, 1.0)
    return share + 64 * jnp.finfo(edges.dtype).eps * jnp.abs(edges)


def _within_cells(edges: Array, draw: np.random.Generator, count: int) -> Array:
    """Random coordinates, mostly in the first cells, since the last may be beyond the table."""
    cells = (draw.uniform(size=count) ** 2 * (len(edges) - 1)).astype(int)
    shares = draw.uniform(0.2, 0.8, (count, *edges.shape[1:]))
    widths = jnp.diff(edges, axis=0)[cells] if len(edges) > 1 else 1.0
    return edges[cells] + shares * widths


def _flags(values: Array, changes: Array, is_cell: Array) -> Bool[Array, "4 columns"]:
    """The flags of `_probe`, from the values on both sides of each edge and their jvps."""
    is_finite = jnp.all(jnp.isfinite(values), axis=0)
    size, slope = (jnp.max(jnp.abs(finite_or(each, 0.0)), (0, 1)) for each in (values, changes))
    rounding = _JUMP_PER_ROUNDING * jnp.finfo(values.dtype).eps * size
    jumps = jnp.abs(values[1] - values[0]) > _JUMP_PER_SLOPE * slope + rounding
    has_kink = jnp.abs(changes[1] - changes[0]) > by_precision(1e-4, 1e-2) * slope
    flips = is_cell[:, None] & (jnp.abs(values[1, :-1] - values[0, 1:]) > 0)
    rows = (is_finite, is_finite & jumps, is_finite & has_kink, flips)
    return jnp.stack([jnp.any(each, axis=0) for each in rows])
