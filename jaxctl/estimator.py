"""`Estimator`: the state of a plant, and entries of its `args`, from noisy measurements."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ._support._arrays import as_key, has_tracer, known, namespace
from .closed_loop._measurement import measured
from .closed_loop.filtering._filter import Estimate, Filter, bounds_of, only_motion
from .closed_loop.filtering._sensing import Seen, Sensing, true_args
from .closed_loop.filtering._stating import deviations_of, tracking_of
from .closed_loop.filtering._step import filter_step
from .model._dynamic import DynamicModel
from .model._observation import observation_of
from .model._timeline import coincidence
from .model.building._entry import model_of
from .model.building._variables import blaming
from .problems._arguments import Structure
from .problems._layout import Layout
from .problems._numbers import check_no_clock_time
from .problems._problems import ControlProblem


class Belief(eqx.Module):
    """What an `Estimator` knows at time `t`: the state `x`, and `args` with the tracked entries.

    `covariance` is over the states, in the order of `x0`, and then the tracked entries, in the
    order of `track`.
    """

    t: Float[Array, ""]
    covariance: Float[Array, "size size"]
    _mean: Float[Array, " size"]
    _algebraic: Float[Array, " algebraic"]
    _numbers: tuple[Any, ...]  # those of `args`, but for Python's integers
    _structure: Structure = eqx.field(static=True)
    _layout: Layout = eqx.field(static=True)
    _tracked: tuple[tuple[Any, int], ...] = eqx.field(static=True)  # each entry's name and size

    @property
    def x(self) -> Any:
        return self._layout.unpack(self._mean[..., : self._layout.size])

    @property
    def args(self) -> Any:
        return self._structure.build(self._numbers)


class Estimator:
    """An extended Kalman filter on the problem's dynamics, which measures `observe(t, x, u, args)`.

    ```python
    estimator = jaxctl.Estimator(problem, observe, noise=0.1, drift=0.01, spread=1.0)
    belief = estimator.init()
    belief = estimator.step(belief, t, u, y)
    ```

    The keywords are standard deviations: `noise` of each measurement, `drift` of the state's random
    walk per root of time, and `spread` of the first state round `x0`. Each is one number, or is
    laid out like its subject. `track={name: (spread, drift)}` estimates entries of `args` too.
    """

    def __init__(
        self,
        problem: ControlProblem,
        observe: Any,
        *,
        noise: Any,
        drift: Any,
        spread: Any,
        track: Any = None,
    ):
        if not isinstance(problem, ControlProblem):
            raise TypeError(f"`problem` must be a ControlProblem, not {type(problem).__name__}.")
        tracking = tracking_of(problem.args, {} if track is None else track)
        problem = dataclasses.replace(problem, args=tracking.args)
        model, self._structure = model_of(problem, is_sliding=True)
        sensor, self._readings, _ = observation_of(observe, model, tracking.args)
        self._observe, states = observe, model.differential_layout
        drifts = [deviations_of("drift", drift, states), *tracking.drift]
        spreads = [deviations_of("spread", spread, states), *tracking.spread]
        self._spread = namespace(spreads).concatenate(spreads)
        self._subjects = (states, tracking.entries)
        self._filter = Filter(
            only_motion(model),
            sensor,
            deviations_of("noise", noise, self._readings),
            namespace(drifts).concatenate(drifts),
            bounds_of(model),
            tracking.places,
        )

    def init(self) -> Belief:
        """The belief at the problem's `start_time`, before any measurement."""
        kalman, model = self._filter, self._filter.model
        x = model.initial_state(known([]))
        xp = namespace(x, kalman, self._spread)
        tracked = [model.arguments.leaves[place].ravel() for place in kalman.tracked]
        mean = xp.concatenate([xp.clip(xp.asarray(x), *kalman.state_bounds), *tracked])
        guess = model.regimes[0].algebraic_guess
        parts = (model.start_time, mean, xp.diag(self._spread**2), () if guess is None else guess)
        return self._belief(Estimate(*(xp.asarray(each, x.dtype) for each in parts)))

    def step(self, belief: Belief, t: Any, u: Any, y: Any) -> Belief:
        """Advance to `t` with `u` held, and then take in the measurement `y`. It is pure.

        `y` is laid out as `observe` gives it. Any NaN in it is skipped.
        """
        estimate, controls = self._estimate(belief), self._filter.model.control_layout
        check_no_clock_time("t", t)
        t = namespace(t).asarray(t, float)
        u = measured(controls, controls, () if u is None and not controls.size else u, "u")
        y = measured(self._readings, self._readings, y, "y")
        if t.ndim or u.ndim > 1 or y.ndim > 1 or estimate.t.ndim:
            raise ValueError(
                "`step` takes one belief, time, control and measurement. Use jax.vmap for several "
                "plants, and jax.lax.scan for several times."
            )
        if not has_tracer(t, estimate.t):
            _check_order(np.asarray(estimate.t), t)
        if not has_tracer(u) and not np.all(np.isfinite(u)):
            raise ValueError(f"`u` must be finite, not {u}.")
        return self._belief(filter_step(self._filter, estimate, t, u, y))

    def _sensing(self, plant: DynamicModel, args: Any, seed: Any) -> Sensing:
        """How it measures a simulated plant, which has these `args`, from the plant's own start."""
        belief = self.init()
        first = Seen(self._estimate(belief)._replace(t=plant.start_time), as_key(seed))
        args = true_args(args, belief.args)
        with blaming("plant"):
            return Sensing.of(self._filter, first, self._observe, self._readings, plant, args)

    def _belief(self, estimate: Estimate) -> Belief:
        # Integers stay out of the leaves, so that they are still known under `scan`.
        numbers, own = self._filter.numbers_at(estimate.mean), self._structure
        places = [place for place, leaf in enumerate(own.fixed) if leaf is None]
        whole = {places[index]: int(numbers[index]) for index in own.integers}
        kept = [index for index in range(len(numbers)) if index not in own.integers]
        fixed = tuple(whole.get(place, leaf) for place, leaf in enumerate(own.fixed))
        keys = tuple((kept.index(index), kind) for index, kind in own.keys)
        return Belief(
            estimate.t,
            estimate.covariance,
            estimate.mean,
            estimate.algebraic,
            tuple(numbers[index] for index in kept),
            Structure(own.treedef, fixed, (), keys),
            *self._subjects,
        )

    def _estimate(self, belief: Belief) -> Estimate:
        if not isinstance(belief, Belief):
            raise TypeError("`belief` must come from this estimator's `init` or `step`.")
        if (belief._layout, belief._tracked) != self._subjects:
            raise ValueError(
                "`belief` comes from an estimator with other states, or that tracks other entries "
                "of `args`. Start from this estimator's own `init`."
            )
        return Estimate(belief.t, belief._mean, belief.covariance, belief._algebraic)


def _check_order(before: Any, t: Any) -> None:
    if not np.isfinite(t):
        raise ValueError(f"`t` must be finite, not {t}.")
    if t < before - coincidence(before, t):
        raise ValueError(
            f"`t` is {t:.9g}, but the belief is already at {before:.9g}. Time cannot go backwards: "
            "sort the measurements, or give the problem an earlier `start_time`."
        )
