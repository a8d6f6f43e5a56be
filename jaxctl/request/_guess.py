"""Turn the user's `guess` into starting points."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internals._tracers import Tracer
from .._support._arrays import has_tracer, known, namespace
from ..compiling._stage import ONCE, algebra
from ..controls._classes import Control
from ..controls._signal import Signal
from ..methods._members import Members
from ..model._model import FreeValues
from ..model._static import StaticModel
from ..model._timeline import Grid
from ..model.building._waypoints import as_listed
from ..problems._guess import Guess
from ..problems._numbers import as_numbers
from ..results._solution import Solution
from ..transcription._trajectory import Trajectory, even_grid
from ..transcription.single_shooting._program import SingleShooting
from ..transcription.static._program import StaticProgram
from ._matched import MatchedGuess


def sample_control(
    name: str, control: Any, times: Any, model: Any
) -> Float[Array, "times controls"]:
    """A constant or a function of time at `times`. Eagerly the function may be any Python code."""
    count = model.control_count

    def as_vector(value: Any) -> Any:
        return model.control_layout.pack(name, value) if isinstance(value, Mapping) else value

    if not callable(control):
        values = as_numbers(name, as_vector(control))[None].repeat(len(times), axis=0)
    elif isinstance(control, Signal):
        values = control._flat(times)
    elif isinstance(times, Tracer):
        values = jax.vmap(lambda t: jnp.asarray(as_vector(control(t)), float))(times)
    else:
        values = as_numbers(name, [as_vector(control(t)) for t in np.asarray(times)])
    if values.shape[1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"`{name}` gives shape {values.shape[1:]} at one time, but `u` has shape ({count},)."
        )
    if isinstance(values, np.ndarray) and np.isinf(values).any():
        raise ValueError(f"`{name}` must be finite.")
    return values.reshape(len(times), -1) + np.zeros(count)  # type: ignore[return-value]


def free_values_of(guess: Any, model: Any, default: FreeValues) -> FreeValues:
    """The free values that a Guess or an earlier Solution offers, and `default` for the others."""
    if isinstance(guess, MatchedGuess):
        return guess.free_values(model, default)
    if not isinstance(guess, Solution):
        return default
    xp, places, offered = namespace(guess, default, model), model.arguments.places, {}
    if len(guess._numbers) == len(places):
        for place, number in zip(places, guess._numbers, strict=True):
            if place is not None and jnp.shape(number) == place[1]:
                offered[place[0]] = xp.ravel(xp.asarray(number))
    if isinstance(model, StaticModel):
        offered[model.free_count - model.variable_count] = xp.asarray(guess.x)
    else:
        offered |= {place: xp.ravel(xp.asarray(time)) for place, time in _times_of(guess, model)}
    for first, values in offered.items():
        default = xp.concatenate([default[:first], values, default[first + values.size :]])
    return xp.clip(default, *model.free_bounds)


def known_free_values(model: Any, source: Any) -> Any:
    """All the free values, from a Solution or from a Signal's length."""
    unknown, last = known(np.full(model.free_count, np.nan)), model.segments[-1].end
    free = free_values_of(source, model, unknown)
    if isinstance(source, Signal) and model.free_count == 1 and isinstance(last, int):
        free = source.knots[-1:] - source.knots[0]
    if has_tracer(free) or not np.isnan(free).any():
        return free
    raise ValueError(
        "`problem` has a Free horizon, period or entry of `args`, and `control` does not say what "
        "value it takes. Pass a Solution of this problem, or replace each Free by a number."
    )


def _times_of(guess: Solution, model: Any) -> Iterator[tuple[int, Any]]:
    """The place and the value of each free time that the guess has."""
    edges = _edges_of(guess, model)
    for segment, end in zip(model.segments, edges[1:], strict=False):
        since = -model.start_time if segment.since is None else edges[segment.since]
        if isinstance(segment.end, int) and end is not None and since is not None:
            yield segment.end, end - since


def _edges_of(guess: Solution, model: Any) -> list[Any]:
    """How long after its start each of the guess's segments ends, as far as that is known."""
    if guess._edges is not None and guess._edges.size == len(model.segments) + 1:
        return [0.0, *as_listed(model, guess._edges[1:] - guess._edges[0])]
    return [0.0, *[None] * (len(model.segments) - 1), guess.horizon]


def check_single(name: str, given: Any) -> None:
    if isinstance(given, Solution) and given.violation.ndim:
        raise ValueError(f"`{name}` is a batch of solutions; pick one with {name}[i].")


def check_takes_control(name: str, given: Any, model: Any) -> None:
    is_control = not isinstance(given, Solution | Guess | MatchedGuess | None)
    if is_control and not (isinstance(model, StaticModel) or model.control_count):
        raise ValueError(
            f"`{name}` gives a control, but the problem has no `control_bounds`. Pass a Solution, "
            "or Guess(horizon=..., args=...)."
        )


def start_of(guess: Any, program: Any) -> Members | None:
    """The guess as a point of the search's Program."""
    if guess is None:
        return None
    if isinstance(program, StaticProgram):
        return _static_start(guess, program)
    return _dynamic_start(guess, program)


def _static_start(guess: Any, program: StaticProgram) -> Members:
    model = program.model
    free = free_values_of(guess, model, program.box.offset + program.box.width / 2)
    if not isinstance(guess, Solution | MatchedGuess):
        x, shape = as_numbers("guess", guess), (model.variable_count,)
        if x.shape not in ((), shape):
            raise ValueError(
                f"`guess` has shape {x.shape}, but `bounds` gives x the shape {shape}."
            )
        free = namespace(free, x).append(free[: free.size - shape[0]], x + np.zeros(shape))
    return _boxed(program, free)


@algebra(ONCE)
def _boxed(program: StaticProgram, free: FreeValues) -> Members:
    return Members.unevaluated(program, program.project(program.box.scaled(free)))


def _dynamic_start(guess: Any, program: SingleShooting) -> Members:
    """A Solution is stretched to the new horizon."""
    model, control = program.model, program.control
    middle = program.box.offset + program.box.width / 2
    free = free_values_of(guess, model, middle[model.control_count :])
    grid, memory = grid_of(guess, model, control), None
    if isinstance(guess, Solution):
        trajectory = trajectory_of_solution(guess, model, control, grid, free)
        values, first = trajectory.values, trajectory.states[0]
        memory = first[..., : model.boundary.variable_count].ravel()
    elif isinstance(guess, MatchedGuess):
        values = guess.control_values(model, control, grid, free, middle[: model.control_count])
        memory = guess.orbit_start(model)
    else:
        times = model.start_time + model.elapsed(control.positions(grid), free)
        values = control.from_samples(sample_control("guess", guess, times, model))
    return _encoded(program, grid, values, free, memory)


@algebra(ONCE)
def _encoded(
    program: SingleShooting, grid: Grid, values: Array, free: FreeValues, memory: Any
) -> Members:
    start = Members.unevaluated(program, program.project(program.encode(grid, values, free)))
    return start if memory is None else eqx.tree_at(lambda start: start.memory, start, memory)


def trajectory_of_solution(
    guess: Solution, model: Any, control: Control, grid: Grid, free: FreeValues
) -> Trajectory:
    assert guess.control is not None and guess.state is not None
    free = free_values_of(guess, model, free)
    return Trajectory.sampled(model, control, grid, (guess.control, guess.state), free)


def grid_of(guess: Any, model: Any, control: Control) -> Grid:
    """An even grid, or a Solution's own if the knots are free and there are as many."""
    if control.free_knots and isinstance(guess, Solution) and guess.control is not None:
        knots = guess.control.knots
        if knots.size == control.intervals + 1:
            return (knots - knots[0]) / (knots[-1] - knots[0])
    return even_grid(model, control.intervals)
