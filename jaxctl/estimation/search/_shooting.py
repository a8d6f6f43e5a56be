"""The residuals of every run, by multiple shooting from sample to sample.

Each interval is integrated from a node, and the residual at its end is r = (y - h(x)) / noise. The
next node is the state that was reached, moved by the share `pull` of the way to the measurements:

    x <- x + pull * S^2 H' (y - h(x)) / (H S^2 H'),    H = dh/dx,

for one output after another, with S the states' typical sizes. At a pull of 1 the nodes lie on the
measurements, and what is not measured follows from the dynamics. An error in phase then cannot
build up, which removes most local minima of an oscillating model. At a pull of 0 the gaps at the
nodes are closed, and the residuals are those of one trajectory.

Bock, "Recent advances in parameter identification techniques for ODE", 1983; Vyasarayani, Uchida,
Carvalho and McPhee, "Parameter identification in dynamic systems using the homotopy optimization
approach", 2011.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._support._arrays import Scalar, Vector, finite_or, joined
from ...compiling._loops import each
from ...compiling._stage import WIDE, kernel
from ...integration._adaptive import ErrorControl, Progress, across
from ...model._dynamic import DynamicModel
from ...model._equations import Instant
from ...model._function import Function
from ...model.features._algebraic import algebraic_states
from ..statement._batches import Batch, Rows, Stacked

# A state that starts at zero has its error measured as if it had reached this share of its size.
_FIRST_PEAK = 0.01
# Where an output hardly depends on the state, a node moves by at most about so many typical sizes.
_FURTHEST_MOVE = 4.0


class Shooting(NamedTuple):
    """The settings for one batch. A `typical` size of zero is unknown."""

    pull: Scalar
    typical: Float[Array, " states"]
    control: ErrorControl


def predicted(model: DynamicModel, observe: Function, now: Instant) -> Vector:
    """All the outputs of `observe`."""
    inputs = (now.t, model.observed(now), now.u, *model.arguments.fill(now.free))
    return observe(inputs, model.smoothing)


def residuals_of(
    batch: Batch, shooting: Shooting, values: Float[Array, "runs parameters"]
) -> Float[Array, "runs rows outputs"]:
    return _over_runs(lambda run, own: _run(run, own, batch.outputs, shooting)[0], batch, values)


@kernel(WIDE)
def linearised(
    batch: Batch,
    shooting: Shooting,
    values: Float[Array, "lanes runs parameters"],
    count: Int[Array, ""],
) -> tuple[Float[Array, "lanes runs rows outputs"], Array, Float[Array, "lanes runs states"]]:
    """The residuals, their Jacobians and the states' peaks, in the first `count` lanes."""

    def of_run(run: Stacked, values: Vector) -> tuple[Array, Array, Vector]:
        def both(values: Vector) -> tuple[Array, Any]:
            residuals, peak = _run(run, values, batch.outputs, shooting)
            return residuals, (residuals, peak)

        jacobian, (residuals, peak) = jax.jacfwd(both, has_aux=True)(values)
        return residuals, jacobian, peak

    return each(lambda lane: _over_runs(of_run, batch, lane), values, 0, count)


def _over_runs(function: Any, batch: Batch, values: Array) -> Any:
    arrays, rest = eqx.partition(batch.stacked, eqx.is_array)
    of_run = lambda row: function(eqx.combine(row[0], rest), row[1])  # noqa: E731
    return each(of_run, (arrays, values), 0, len(values))


def _run(
    run: Stacked, values: Vector, outputs: Int[Array, " outputs"], shooting: Shooting
) -> tuple[Float[Array, "rows outputs"], Vector]:
    flow, model, free = run.flow, run.flow.model, values[run.places]

    def on_branch(now: Progress, t: Scalar, u: Vector) -> Progress:
        """The algebraic states jump with the inputs."""
        if not now.z.size:
            return now
        return now._replace(
            z=algebraic_states(model, Instant(None, t, joined(now.x, now.z), u, free))
        )

    def row(now: Progress, rows: Rows) -> tuple[Progress, Vector]:
        interval = rows.interval
        now, t = (
            across(flow, interval, free, shooting.control, now),
            interval.start + interval.width,
        )
        now = on_branch(now, t, rows.inputs)

        def misfit(x: Vector) -> Vector:
            at = Instant(None, t, joined(x, now.z), rows.inputs, free)
            residuals = rows.measured - predicted(model, run.observe, at)[outputs]
            return jnp.where(rows.weights > 0, residuals * rows.weights, 0.0)

        residuals = misfit(now.x)
        pulled = lambda: now.x + shooting.pull * _move(misfit, now.x, residuals, shooting.typical)  # noqa: E731
        is_pulled = (shooting.pull > 0) & jnp.any(rows.weights > 0)
        return now._replace(x=jax.lax.cond(is_pulled, pulled, lambda: now.x)), residuals

    x, z = model.initial_state(free), model.first_algebraic_guess()
    peak = jax.lax.stop_gradient(jnp.where(x == 0, _FIRST_PEAK * shooting.typical, jnp.abs(x)))
    first = Progress(x, jnp.zeros(0) if z is None else z, peak, jnp.full((), jnp.inf, float))
    last, residuals = jax.lax.scan(row, first, run.rows)
    return residuals, last.peak


def _move(misfit: Any, x: Vector, residuals: Vector, typical: Vector) -> Vector:
    """The least move of the state, in its typical sizes, that cancels each residual in turn."""

    def cancel(move: Vector, output: tuple[Vector, Scalar]) -> tuple[Vector, None]:
        slope, residual = output
        left = residual + jnp.sum(slope * move)
        reach = jnp.sum(slope**2) + (left / (2 * _FURTHEST_MOVE)) ** 2
        return move - slope * left / jnp.where(reach > 0, reach, 1.0), None

    slopes = finite_or(jax.jacfwd(misfit)(x), 0.0) * typical
    return typical * jax.lax.scan(cancel, jnp.zeros_like(x), (slopes, residuals))[0]
