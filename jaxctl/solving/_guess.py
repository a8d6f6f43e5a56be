"""Turn the user's `guess` into starting points."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from .._compile import jit_glue
from ..controls._classes import Control, Segments
from ..controls._signal import Signal
from ..methods._members import Members
from ..problems._models import DynamicModel, FreeValues, Model, StaticModel
from ..problems._numbers import Free, as_numbers
from ..results._solution import Solution
from ..transcription._design import Design, Grid, even_grid
from ..transcription._single_shooting import SingleShooting
from ..transcription._static import StaticProgram


def sample_control(
    name: str, control: Any, times: Any, count: int
) -> Float[Array, "times controls"]:
    """A constant or a function of time at `times`. Eagerly the function may be any Python code."""
    if not callable(control):
        values = as_numbers(name, control)
        values = values[None].repeat(len(times), axis=0)
    elif isinstance(control, Signal):
        values = control(times)
    elif isinstance(times, Tracer):
        values = jax.vmap(lambda t: jnp.asarray(control(t), float))(times)
    else:
        values = as_numbers(name, [control(t) for t in np.asarray(times)])
    if values.shape[1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"`{name}` gives shape {values.shape[1:]} at one time, but `u` has shape ({count},)."
        )
    if isinstance(values, np.ndarray) and np.isinf(values).any():
        raise ValueError(f"`{name}` must be finite.")
    return values.reshape(len(times), -1) + np.zeros(count)  # type: ignore[return-value]


def free_values_of(guess: Any, model: Model, default: FreeValues) -> FreeValues:
    """The free values that an earlier Solution offers, and `default` for the others."""
    if not isinstance(guess, Solution):
        return default
    leaves, parts, used = model.arguments.leaves, [], 0
    matches = len(guess._numbers) == len(leaves)
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, Free):
            fits = matches and jnp.shape(guess._numbers[index]) == leaf.lower.shape
            parts.append(
                jnp.ravel(guess._numbers[index]) if fits else default[used : used + leaf.lower.size]
            )
            used += leaf.lower.size
    if isinstance(model, DynamicModel) and isinstance(model.duration, Free):
        parts.append(jnp.ravel(jnp.asarray(guess.horizon)))
    elif isinstance(model, StaticModel):
        parts.append(jnp.asarray(guess.x))
    return jnp.clip(jnp.concatenate([jnp.zeros(0), *parts]), *model.free_bounds)


def check_solution(name: str, guess: Any, model: Model) -> None:
    if not isinstance(guess, Solution):
        return
    if guess.violation.ndim:
        raise ValueError(f"`{name}` is a batch of solutions; pick one with {name}[i].")
    if isinstance(model, DynamicModel):
        has = (guess.control, guess.state)
        found = tuple(None if signal is None else signal.coefficients.shape[-1] for signal in has)
        needed, what = (model.control_count, model.state_count), "(controls, states)"
    else:
        assert isinstance(model, StaticModel)
        found, needed, what = (
            None if guess.x is None else guess.x.shape,
            model.bounds.lower.shape,
            "x of shape",
        )
    if found != needed:
        raise ValueError(
            f"`{name}` is a Solution with {what} {found}, but the problem has {needed}."
        )


def static_start(guess: Any, program: StaticProgram) -> Members | None:
    if guess is None:
        return None
    model, middle = program.model, program.box.offset + program.box.width / 2
    free = free_values_of(guess, model, middle)
    if not isinstance(guess, Solution):
        x, shape = as_numbers("guess", guess), model.bounds.lower.shape
        if x.shape not in ((), shape):
            raise ValueError(
                f"`guess` has shape {x.shape}, but `bounds` gives x the shape {shape}."
            )
        free = middle.at[middle.size - shape[0] :].set(x)
    return Members.unevaluated(program, program.project(program.box.scaled(free)))


def dynamic_start(guess: Any, program: SingleShooting) -> Members | None:
    """The guess on the search's grid. A Solution is stretched to the new horizon."""
    if guess is None:
        return None
    model, control = program.model, program.control
    free = free_values_of(guess, model, _middle(program))
    grid, memory = grid_of(guess, control), program.initial_memory()
    if isinstance(guess, Solution):
        memory = guess.x0 if model.is_periodic else memory
        guess, horizon = guess.control, jnp.asarray(guess.horizon)
    else:
        horizon = model.horizon(free)
    samples = sample_control("guess", guess, horizon * control.positions(grid), model.control_count)
    return _encoded(program, grid, samples, free, memory)


def grid_of(guess: Any, control: Control) -> Grid:
    """An even grid, or a Solution's own if the knots are free and there are as many."""
    knots = (
        guess.control.knots if isinstance(guess, Solution) and guess.control is not None else None
    )
    if control.free_knots and knots is not None and knots.size == control.intervals + 1:
        return knots / knots[-1]
    return even_grid(control.intervals)


@jit_glue
def _middle(program: SingleShooting) -> FreeValues:
    return program.decode(jnp.full(program.size, 0.5))[2]


@jit_glue
def _encoded(
    program: SingleShooting, grid: Grid, samples: Array, free: FreeValues, memory: Any
) -> Members:
    z = program.project(program.encode(grid, program.control.from_samples(samples), free))
    return eqx.tree_at(lambda start: start.memory, Members.unevaluated(program, z), memory)


@jit_glue
def designs_of(program: SingleShooting, members: Members, control: Control, grid: Grid) -> Design:
    """Starts for multiple shooting. Where a trajectory blew up, the state is held at its start."""
    model, count = program.model, len(members.z)

    def design_of(z: Array, memory: Array, index: Array) -> Design:
        design = program.design(z, memory)
        # The last of several starts is the plain guess that a person would try.
        plain = (index == count - 1) & (count > 3) & (not model.is_periodic)
        lower, upper = model.control_bounds
        rest = jnp.where((lower < 0) & (upper > 0), 0.0, program.decode(jnp.full_like(z, 0.5))[1])
        # Vast growth is instability or the very aim, as in a bioreactor. Try it both ways.
        limit = jnp.where((index % 2 == 0) & (count > 1), jnp.inf, 1e3 * program.sizes.state)
        wild = plain | ~jnp.all(jnp.abs(design.states) < limit)
        design = design._replace(
            values=jnp.where(plain, rest, design.values),
            states=jnp.where(wild, design.states[0], design.states),
        )
        if not isinstance(control, Segments):
            return design
        signals = design.control_signal(model, program.control), design.state_signal(model)
        return Design.sampled(control, grid, *signals, design.free)

    return jax.vmap(design_of)(members.z, members.memory, jnp.arange(count))
