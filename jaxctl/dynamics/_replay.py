"""An accurate, adaptive integration that shares no numerical method with the search."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import by_precision
from ..problems._models import FreeValues, StateVector
from ._flow import Flow, Piece
from ._solvers import RungeKutta

_MOST_STEPS = 4096


class Replay(NamedTuple):
    """Samples include both ends of each interval. After a failure the state stays where it was."""

    times: Float[Array, "intervals samples"]
    states: Float[Array, "intervals samples states"]
    integrals: Float[Array, " integrals"]
    monodromy: Float[Array, "columns states"]
    failed_at: Float[Array, ""]  # NaN if all went well


class _WholeSpanFirst(diffrax.PIDController):
    """Tries the whole span first. Passing `dt0` would do, but puts a host callback in the graph."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any, **more: Any) -> Any:
        return super().init(terms, t0, t1, y0, t1 - t0, *rest, **more)


def checking_solver(flow: Flow) -> diffrax.AbstractSolver:
    used = flow.stepper.solver
    if flow.stepper.is_implicit:
        return diffrax.Kvaerno4() if isinstance(used, diffrax.Kvaerno5) else diffrax.Kvaerno5()
    is_tsit5 = isinstance(used, RungeKutta) and used.rows == RungeKutta.like(diffrax.Tsit5()).rows
    return diffrax.Dopri5() if is_tsit5 else diffrax.Tsit5()


def replay(
    flow: Flow,
    pieces: Piece,
    free: FreeValues,
    knot_states: Float[Array, "intervals states"],
    restart: Bool[Array, ""] | bool,
    scales: tuple[StateVector, Float[Array, " integrals"]],
    parts: int,
    with_monodromy: bool,
) -> Replay:
    """Integrate from the first of `knot_states`, or with `restart` from each of them in turn."""
    model, (scale, integral_scale) = flow.model, scales
    count, columns = model.state_count, model.state_count * with_monodromy
    tolerance = by_precision(1e-10 if flow.stepper.is_implicit else 1e-12, 1e-6)
    controller = _WholeSpanFirst(
        rtol=tolerance, atol=tolerance, dtmin=by_precision(1e-15, 1e-7), force_dtmin=False
    )

    def field(position: Any, y: Array, piece: Piece) -> Array:
        t, u = piece.start + position * piece.width, flow.control(piece, position)

        def rates(x: StateVector) -> tuple[StateVector, Array]:
            of_state, of_integrals = model.rates(t, x * scale, u, free)
            return of_state / scale, of_integrals / integral_scale

        if not with_monodromy:
            return piece.width * jnp.concatenate(rates(y[:count]))
        tangents = y[y.size - count**2 :].reshape(count, count)
        along = jax.vmap(
            lambda tangent: jax.jvp(rates, (y[:count],), (tangent,)), out_axes=(None, 0)
        )
        values, (moved, _) = along(tangents)
        return piece.width * jnp.concatenate([*values, moved.ravel()])

    def cross(carry: tuple[Array, Array], link: tuple[Piece, StateVector]) -> tuple[Any, Array]:
        (y, failed_at), (piece, state) = carry, link
        y = jnp.where(restart & jnp.isnan(failed_at), y.at[:count].set(state / scale), y)

        def part(carry: tuple[Array, Array], begin: Array) -> tuple[Any, Array]:
            y, failed_at = carry
            active = jnp.isnan(failed_at) & (piece.width != 0)
            end = begin + jnp.where(active, 1 / parts, 0.0)
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(field), checking_solver(flow), begin, end, None, y, piece,
                stepsize_controller=controller, adjoint=diffrax.ForwardMode(),
                max_steps=_MOST_STEPS, throw=False,
            )  # fmt: skip
            assert solution.ts is not None and solution.ys is not None
            finite = jnp.all(jnp.isfinite(solution.ys[0]))
            failed = active & ~(finite & (solution.result == diffrax.RESULTS.successful))
            reached = jnp.where(finite, solution.ts[0], begin)
            y = jnp.where(active & finite, solution.ys[0], y)
            return (y, jnp.where(failed, piece.start + reached * piece.width, failed_at)), y[:count]

        carry, later = jax.lax.scan(part, (y, failed_at), jnp.arange(parts) / parts)
        return carry, jnp.concatenate([y[None, :count], later])

    first = [knot_states[0] / scale, jnp.zeros(model.integral_count), jnp.eye(columns).ravel()]
    carry = (jnp.concatenate(first), jnp.full((), jnp.nan, float))
    (y, failed_at), states = jax.lax.scan(cross, carry, (pieces, knot_states))
    times = pieces.start[:, None] + pieces.width[:, None] * (jnp.arange(parts + 1) / parts)
    integrals, transition = jnp.split(y[count:], [model.integral_count])
    return Replay(
        times,
        states * scale,
        integrals * integral_scale,
        transition.reshape(columns, count),
        failed_at,
    )
