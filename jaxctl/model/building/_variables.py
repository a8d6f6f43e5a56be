"""Turn what a problem states about its dynamics into a Model's regimes and junctions."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._support._arrays import has_tracer, known, namespace, picked
from ...problems._layout import Layout
from ...problems._numbers import Bounds, Free, Numbers, as_numbers, as_scalar
from ...problems._parts import Algebraic
from ...tracing.nonsmooth._dependence import Source
from .._function import Function, Functions
from .._model import Junction
from .._regime import Regime
from ..breakpoints._schedule import schedule_of
from ._tracing import Input, Signature, Tracing, note_on_control


class Variables(NamedTuple):
    """What the functions of one regime are called with. `states` includes the algebraic ones.

    `wide` is the union of all phases' variables, on which the Model works.
    """

    differential: Layout
    states: Layout
    controls: Layout
    clock: Source
    wide: "Variables | None" = None

    @classmethod
    def of(cls, start: Layout, algebraic: Any, controls: Layout, span: Any) -> "Variables":
        if not isinstance(algebraic, Algebraic | None):
            raise TypeError(f"`algebraic` must be Algebraic(eq, guess), not {algebraic!r}.")
        states = start
        if algebraic is not None:
            states = start.extended(Layout.like("x", "guess", algebraic.guess))
        # Switching times can be found beforehand only if the span of time is known.
        is_known = not has_tracer(span) and np.isfinite(span[1])
        return cls(
            start, states, controls, Source.TIME if is_known else Source.TIME | Source.UNKNOWN
        )

    @property
    def state_places(self) -> list[int]:
        wide = self.wide or self
        if self.states.names is not None:
            return wide.states.places_of(self.states)
        algebraic = range(wide.differential.size, wide.states.size)
        return [*wide.differential.places_of(self.differential), *algebraic]

    def widened(self, vector: Numbers) -> Numbers:
        """Embed a vector of these differential states among those of all phases."""
        return (self.wide or self).differential.widened(self.differential, vector)

    @property
    def along(self) -> Signature:
        wide, at_end = self.wide or self, self.at_end
        places = wide.controls.places_of(self.controls)
        inputs = (*at_end.inputs, Input((wide.controls.size,), Source.CONTROL))

        def present(t: Any, x: Any, u: Any) -> tuple[Any, ...]:
            return *at_end.present(t, x), self.controls.unpack(picked(u, places))

        return Signature(("t", "x", "u"), inputs, present)

    @property
    def at_end(self) -> Signature:
        inputs = (Input((), self.clock), Input(((self.wide or self).states.size,), Source.STATE))
        return Signature(
            ("t", "x"), inputs, lambda t, x: (t, self.states.unpack(picked(x, self.state_places)))
        )


@contextlib.contextmanager
def blaming(part: str) -> Iterator[None]:
    """Say in which part of the problem a mistake lies."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In `{part}`: {error}") from error


def initial_state_of(
    tracing: Tracing,
    keyword: str,
    start: Any,
    widened: Callable[[Numbers], Numbers] | None = None,
    signature: Signature | None = None,
) -> tuple[Numbers | Function, Layout]:
    """An initial state, as numbers or as a function, and its layout."""
    widened = widened or (lambda vector: vector)
    if not callable(start):
        layout = Layout.like("x", keyword, start)
        return widened(layout.pack(keyword, start)), layout
    layouts = []

    def finish(value: Any) -> tuple[Numbers, list[str]]:
        layouts.append(Layout.like("x", keyword, value))
        vector = widened(layouts[0].pack(keyword, value))
        return vector, [f"{keyword}[{index}]" for index in range(vector.size)]

    return tracing.function(keyword, start, signature or Signature((), ()), finish), layouts[0]


def regime_of(
    tracing: Tracing, stated: Any, variables: Variables, integrands: Functions, start_name: str
) -> Regime:
    """The regime of a problem or phase, which has `dynamics`, `path_ineq` and so on."""
    layout, along = variables.differential, variables.along

    def as_rates(value: Any) -> tuple[Numbers, list[str]]:
        if layout.names is None and not isinstance(value, Mapping):
            if value is None or (jnp.iscomplexobj(value := jnp.asarray(value)) and layout.is_plain):
                raise TypeError(
                    f"`dynamics` must return real numbers, since `{start_name}` is real."
                )
            if value.ndim > 1 or (value.size,) != layout.shapes[0]:
                raise ValueError(
                    f"`dynamics` returns shape {value.shape or (1,)}, but `{start_name}` has shape "
                    f"{layout.shapes[0]}. Return one rate for each state. "
                    + note_on_control(not variables.controls.size)
                )
        labels = (variables.wide or variables).differential.labelled("dynamics")
        return variables.widened(layout.pack("dynamics", value)), labels

    bounds, bounded = None, ((), ())
    if stated.state_bounds is not None:
        own = variables.states.bounds("state_bounds", stated.state_bounds)
        labels, places = variables.states.labels, variables.state_places
        kept = [
            np.flatnonzero(np.ones(side.size) if has_tracer(side) else np.isfinite(side))
            for side in own
        ]
        bounded = tuple(tuple((places[i], labels[i]) for i in side) for side in kept)
        order = np.zeros((variables.wide or variables).states.size, int)
        order[places] = np.arange(len(places))
        bounds = own[0][order], own[1][order]
    regime = Regime(
        tracing.function("dynamics", stated.dynamics, along, as_rates),
        integrands,
        tracing.optional("path_ineq", stated.path_ineq, along),
        bounds,
        bounded,
    )
    if stated.algebraic is None:
        return regime
    guess = Layout.like("x", "guess", stated.algebraic.guess).pack("guess", stated.algebraic.guess)
    guess = guess[np.argsort(variables.state_places[layout.size :])]
    equations = tracing.function("algebraic.eq", stated.algebraic.eq, along)
    if equations.size != guess.size:
        raise ValueError(
            f"`algebraic` has {equations.size} equation(s) for {guess.size} state(s) in its "
            "`guess`. Give one equation for each."
        )
    return dataclasses.replace(regime, algebraic=equations, algebraic_guess=guess)


def junction_of(
    tracing: Tracing, signature: Signature, names: Sequence[str], cost: Any, eq: Any, ineq: Any
) -> Junction:
    costs = () if cost is None else (tracing.function(names[0], cost, signature),)
    return Junction(
        costs,
        tracing.optional(names[1], eq, signature),
        tracing.optional(names[2], ineq, signature),
    )


def end_of(tracing: Tracing, time: Numbers | Free) -> Numbers | int:
    return tracing.place_of(time) if isinstance(time, Free) else time


def ends_of(time: Numbers | Free) -> Bounds:
    return (time.lower, time.upper) if isinstance(time, Free) else (time, time)


def span_of(start_time: Any, durations: Sequence[Numbers | Free]) -> tuple[Numbers, Numbers]:
    """The start time, and the latest possible end time."""
    start = as_scalar("start_time", start_time)
    return start, start + sum(ends_of(duration)[1] for duration in durations)


def as_breakpoints(stated: Any) -> Numbers:
    times = as_numbers("breakpoints", () if stated is None else stated)
    if times.ndim > 1:
        raise ValueError(f"`breakpoints` must be a 1-D array of times, not of shape {times.shape}.")
    return times.ravel()


def schedule_for(
    tracing: Tracing, regimes: Sequence[Regime], times: Numbers, span: Any, is_fixed: bool
) -> Any:
    args, functions = tracing.arguments.fill(known(np.zeros(tracing.free_bounds[0].size))), []
    for function in (each for regime in regimes for each in regime.functions):
        if tracing.setting.stops is not None and function.code is not None:
            x, u = (np.ones(each.shape) for each in function.code.graph.types[1:3])
            functions.append((function, (x, u, *args)))
    stops = as_breakpoints(tracing.setting.stops)
    return schedule_of(functions, namespace(times, stops).append(times, stops), span, is_fixed)


def check_objectives(costs: Sequence[Function]) -> int:
    """How many objectives the costs share."""
    for other in costs[1:]:
        if other.size != costs[0].size:
            raise ValueError(
                f"`{costs[0].name}` returns {costs[0].size} objective(s) but `{other.name}` "
                f"returns {other.size}. Give both the same shape, with zeros where needed."
            )
    return costs[0].size if costs else 1


def terminal_junction(problem: Any, tracing: Tracing, variables: Variables) -> Junction:
    names = ("terminal_cost", "terminal_eq", "terminal_ineq")
    return junction_of(tracing, variables.at_end, names, *(getattr(problem, n) for n in names))
