"""A Guess in the Model's terms, and the start that it makes."""

import functools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support._arrays import has_tracer, namespace, on_host
from ..controls._classes import Control, Values
from ..model._feature import Use
from ..model._model import FreeValues
from ..model._static import StaticModel
from ..model._timeline import Grid
from ..problems._arguments import Structure
from ..problems._guess import Guess
from ..transcription._trajectory import Trajectory
from ._by_name import by_name
from ._free_values import guessed_free_values
from ._profile import Profile, Target


class MatchedGuess(eqx.Module):
    """A checked Guess, whose methods overlay a default with it. `is_given` masks `free`.

    `probes` are the profiles' values at the start time. They show whether a function closes over a
    tracer.
    """

    control: Profile | None
    state: Profile | None
    free: FreeValues
    is_given: Bool[Array, " free"]
    probes: tuple[Any, ...]

    def free_values(self, model: Any, default: FreeValues) -> FreeValues:
        """Durations that are not guessed stretch, so that the horizon ends with the tables."""
        xp = namespace(self, default, model)
        default = xp.clip(default, *model.free_bounds)
        free = xp.clip(xp.where(self.is_given, self.free, default), *model.free_bounds)
        if isinstance(model, StaticModel):
            return free

        def open_ends(are_durations: bool) -> Any:
            ends = [s.end for s in model.segments if (s.since is not None) == are_durations]
            places = [end for end in ends if isinstance(end, int)]
            return np.isin(np.arange(model.free_count), places) & ~self.is_given

        ends = [span[1] for each in (self.control, self.state) if each for span in each.spans]
        if ends and not model.has_fixed_times:
            wanted = functools.reduce(xp.maximum, ends) - model.start_time
            settled = model.horizon(xp.where(open_ends(True), 0.0, free))
            slack = model.horizon(free) - settled
            stretched = free * (wanted - settled) / xp.where(slack > 0, slack, 1.0)
            free = xp.clip(xp.where(open_ends(True), stretched, free), *model.free_bounds)
        # Waypoints keep their shares of the horizon, so that none falls beyond it.
        pace, start = model.horizon(free) / model.horizon(default), model.start_time
        free = xp.where(open_ends(False), start + pace * (free - start), free)
        return xp.clip(free, *model.free_bounds)

    def control_values(
        self, model: Any, control: Control, grid: Grid, free: FreeValues, default: Any
    ) -> Values:
        if self.control is None:
            return default + np.zeros((control.value_count, model.control_count))
        places = control.positions(grid)
        values = control.from_samples(self.control(model.start_time + model.elapsed(places, free)))
        xp = namespace(values, default, model)
        values = xp.where(xp.isnan(values), default, values)
        values = xp.clip(values, *control.value_bounds(model.control_bounds))
        return model.within_segment_bounds(values, places)

    def orbit_start(self, model: Any) -> Float[Array, " memory"] | None:
        """Where the search for a cycle's orbit starts, in every case."""
        if self.state is None:
            return None
        x = self.state(model.start_time + np.zeros(1))[0]
        x, default = x[: model.boundary.variable_count], model.boundary.first_memory(model)
        xp = namespace(x, default)
        return xp.tile(xp.where(xp.isnan(x), default, x), model.case_count)

    def laid_over(self, model: Any, control: Control, rolled: Trajectory) -> Trajectory:
        """This guess's rollout, with the guessed states, and the control at full resolution."""
        grid, values, free, states = rolled
        if model.allows(Use.RESAMPLED_GUESS):  # else the search has fitted the control already
            values = self.control_values(model, control, grid, free, values)
        if self.state is not None:
            guessed = self.state(model.start_time + model.elapsed(grid, free))
            xp = namespace(guessed, rolled)
            is_used = ~xp.isnan(guessed) & _is_variable(model, grid)
            states = xp.where(model.cases.shared(is_used), model.cases.shared(guessed), states)
        return Trajectory(grid, values, free, states)


def _is_variable(model: Any, grid: Grid) -> Bool[Array, "knots states"]:
    """Which states a guess may set: not a given initial state, nor one that a phase lacks."""
    # A state that a phase lacks is held at zero there.
    has = np.ones((len(model.segments), model.state_count), bool)
    wide = model.differential_layout
    for row, (own, _) in zip(has, model.phases.layouts, strict=False):
        if own.names is None:
            row[own.size - model.algebraic_count :] = False
        else:
            row[:] = np.repeat([name in own.names for name in wide.names or ()], wide.sizes)
    is_unknown = np.arange(model.state_count) < model.boundary.variable_count
    is_later = (np.arange(len(grid)) > 0)[:, None] | is_unknown
    return namespace(grid).asarray(has)[model.segments_at(grid)] & is_later


def matched(guess: Any, model: Any, structure: Structure) -> Any:
    """Any kind of `guess`, checked against the problem and in the order of its names."""
    if not isinstance(guess, Guess):
        return by_name("guess", guess, model, structure)
    guess = on_host(guess)
    for name in ("control", "state", "horizon") if isinstance(model, StaticModel) else ():
        if getattr(guess, name) is not None:
            raise ValueError(
                f"`guess.{name}` does not apply to a StaticProblem. To start from a point, pass "
                "that itself as `guess`."
            )
    if isinstance(model, StaticModel):
        return MatchedGuess(None, None, *guessed_free_values(guess, model, structure), ())  # type: ignore[arg-type]
    if guess.control is not None and not model.control_count:
        raise ValueError("`guess.control` does not apply to a problem with no `control_bounds`.")
    targets = (
        Target("guess.control", model.control_layout, model.control_layout),
        Target("guess.state", model.differential_layout, model.state_layout),
    )
    profiles, probes = [], []
    for stated, target in zip((guess.control, guess.state), targets, strict=True):
        profiles.append(profile := None if stated is None else Profile.of(stated, target))
        if profile is not None:
            probes.append(profile(model.start_time + np.zeros(1)))
            _check_overlap(target.keyword, profile, model)
    free, is_given = guessed_free_values(guess, model, structure)
    return MatchedGuess(profiles[0], profiles[1], free, is_given, tuple(probes))  # type: ignore[arg-type]


def _check_overlap(keyword: str, profile: Profile, model: Any) -> None:
    begin = model.start_time
    end = begin + model.horizon(model.free_bounds[1])
    for first, last in profile.spans:
        if not has_tracer(first, last, end) and (last <= begin or first >= end):
            raise ValueError(
                f"`{keyword}` has times from {first:g} to {last:g}, but the problem's run from "
                f"{begin:g} to at most {end:g}. Give real times, which begin at `start_time`."
            )
