"""Whether the algebraic states after a step are on the branch that they were on before it.

For g(t, x, z) = 0, let J_0 be dg/dz at the old root and J its value at probes across the step. If

    spectral radius of max |J_0^-1 (J - J_0)| <= 1/2,

the simplified Newton iteration contracts at those probes, so the new root continues the old one.
See Deuflhard, Newton Methods for Nonlinear Problems, 2004.
"""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support._arrays import Scalar, finite_or, joined, largest, take
from ..._support._linear import inverse, times
from ..._support._tolerances import tolerances
from .._checks import Group, timeless
from .._equations import Equations, Instant
from .._feature import Feature, Use
from .._roots import rounding_of

Vector = Float[Array, " algebraic"]
Matrix = Float[Array, "algebraic algebraic"]

# The roots are found at these shares of a step. They are irrational, so that no periodic equation
# repeats at all of them.
SHARES = (0.0, (3 - 5**0.5) / 2, 0.5**0.5, 1.0)
# With a Jacobian that changes by less than this, Newton's method contracts to a single root.
_CONTRACTION = 0.5
# A root that is continuous but infinitely steep, like a cube root, moves up to about five times as
# far as its slopes say. One that falls off a fold moves further by orders of magnitude.
_STEEPEST = 16.0
# This many squarings estimate a spectral radius to within the eighth root of the matrix's size.
_SQUARINGS = 3


def algebraic_states(model: Equations, now: Instant) -> Vector:
    """The root near the algebraic states of `now`. It only picks a branch, so has no derivative."""
    return model.observed(jax.lax.stop_gradient(now))[model.state_count :]


def algebraic_scales(model: Equations, now: Instant) -> Vector:
    """How far each algebraic state of `now` would move to offset its equations' terms.

    That is at least its own size, and more where it is a small difference of large terms.
    """
    jacobian, _, terms = _linearised(model, now, now.x[model.state_count :])
    return _scales(inverse(jacobian), terms)


def root_noise(scales: Vector) -> Vector:
    """How far rounding may set two copies of a root apart."""
    return 2 * rounding_of(scales)


def continued(model: Equations, points: Instant) -> tuple[Vector, Scalar, Bool[Array, ""]]:
    """The root at a step's end, a contraction measure, and whether a tiny step is acceptable.

    `points` are at `SHARES` of the step, and all hold the root at its start. A measure of at most 1
    shows that the new root continues the old one. No step is short enough for that at a jump, a
    kink or an infinite slope of the equations, so a tiny one is tested only for falling off a fold.
    """
    points, count = jax.lax.stop_gradient(points), model.state_count
    before, later, after = (take(points, place) for place in (0, slice(1, None), -1))
    old, roots = before.x[count:], jax.vmap(lambda now: algebraic_states(model, now))(later)
    new, moves = roots[-1], roots - old

    # Each probe is at one of the points, and goes some of the way from the old root to its own.
    ends = [(0, 0.0), (-1, 1.0), (-1, 0.0), (0, 1.0)]
    inside = [
        (-1, SHARES[1]),
        *((p, fraction) for p in (1, 2) for fraction in (0.0, SHARES[1], 1.0)),
    ]
    beyond = [(-1, -_STEEPEST), (-1, _STEEPEST)]
    places, fractions = map(np.array, zip(*ends, *inside, *beyond, strict=True))
    probes = old + fractions[:, None] * jnp.concatenate([moves[-1:], moves])[places]
    jacobians, residuals, terms = jax.vmap(partial(_linearised, model))(
        take(points, places), probes
    )
    inverses = jax.vmap(inverse)(jacobians[:2])
    changes = inverses[0] @ (jacobians[: -len(beyond)] - jacobians[0])
    contraction = finite_or(_spectral_radius(largest(changes, 0)), jnp.inf) / _CONTRACTION
    are_found = jnp.all(jnp.isfinite(roots))
    contraction = jnp.where(jnp.all(moves == 0), 0.0, jnp.where(are_found, contraction, jnp.inf))

    # A Newton step forth from the old root, or back from the new one, must account for the move.
    predicted = jnp.abs(jax.vmap(times)(inverses, residuals[2:4]))
    noise = root_noise(_scales(inverses[1], terms[1]))
    reach = _STEEPEST * jnp.max(finite_or(predicted, 0.0), axis=0) + noise
    # No slope nearby may have the other sign either, as it does where two branches meet. Starting
    # exactly where they meet, as from an empty tank, either branch is valid and the guess picks
    # one.
    slopes = jnp.sum(inverses[0] * jacobians.swapaxes(1, 2), axis=-1)
    turns = jnp.all(jnp.isfinite(inverses[0])) & jnp.any(slopes < 0)
    is_steep = jnp.all(jnp.abs(moves[-1]) <= reach) & ~turns
    return new, contraction, are_found & (is_steep | _jumps(model, before, after))


def is_undriven(model: Equations, points: Instant) -> Bool[Array, ""]:
    """Whether time and the control leave the equations as they are at the first of `points`."""
    first = take(points, 0)
    residuals = jax.vmap(lambda now: model.algebraic_residuals(now._replace(x=first.x)))(points)
    return jnp.all(jnp.abs(residuals - residuals[0]) <= rounding_of(model.algebraic_terms(first)))


def _linearised(model: Equations, now: Instant, z: Vector) -> tuple[Matrix, Vector, Vector]:
    """The equations' Jacobian, residuals and terms at other algebraic states."""
    at = lambda z: now._replace(x=joined(now.x[: model.state_count], z))  # noqa: E731
    jacobian, residual = jax.jacfwd(
        lambda z: (model.algebraic_residuals(at(z)),) * 2, has_aux=True
    )(z)
    return jacobian, residual, model.algebraic_terms(at(z))


def _scales(inverted: Matrix, terms: Vector) -> Vector:
    return finite_or(times(jnp.abs(inverted), terms), 0.0)


def _jumps(model: Equations, before: Instant, after: Instant) -> Bool[Array, ""]:
    """Whether the equations switch between two instants that hold the same algebraic states."""
    breakpoints = model.schedule.times
    is_due = jnp.any((before.t <= breakpoints) & (breakpoints <= after.t))
    return is_due | model.algebraic_switches(before, after)


def _spectral_radius(matrix: Matrix) -> Scalar:
    """Estimate it for a nonnegative matrix, from its powers' diagonals, which have no units."""
    radius = largest(jnp.diagonal(matrix))
    for squarings in range(1, _SQUARINGS + 1):
        matrix = matrix @ matrix
        radius = jnp.maximum(radius, largest(jnp.diagonal(matrix)) ** 0.5**squarings)
    return radius


def branch_closure(
    model: Equations,
    first: Instant,
    states: Float[Array, "intervals samples states"],
    is_closed: Any,
) -> list[Group]:
    """Once a cycle's state `is_closed`, the branch that it ends on must be its first one."""
    count = model.state_count
    if not model.algebraic_count:
        return []
    last = first._replace(x=joined(first.x[:count], states[-1, -1, count:]))
    peak = largest(states[..., count:], (0, 1))
    excess = finite_or(jnp.abs(algebraic_states(model, last) - first.x[count:]), peak)
    allowed = tolerances().feasible * peak + root_noise(algebraic_scales(model, first))
    labels = model.state_layout.labels[count:]
    return [(labels, timeless(jnp.where(is_closed, excess, 0.0), allowed))]


class AlgebraicStates(Feature):
    """The feature of having algebraic states.

    Shooting must solve for them at every step, and the ending may read a mean over the modes.
    """

    name: ClassVar[str] = "`algebraic`"
    rules_out: ClassVar[Use] = Use.SHOOTING_BY_CHOICE | Use.TIGHT_RELAXATION
