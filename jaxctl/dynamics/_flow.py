"""Integrate a model across control intervals, on steps that never straddle a knot."""

from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..controls._signal import polynomial
from ..problems._models import ControlVector, DynamicModel, FreeValues, StateVector, Time
from ._integrator import Stepper

# Up to this many states, a population runs faster on a tuple of components than on an array.
_MOST_COMPONENTS = 12


class Piece(NamedTuple):
    """One control interval, or all of them along a leading axis."""

    start: Float[Array, "*intervals"]
    width: Float[Array, "*intervals"]
    coefficients: Float[Array, "*intervals terms controls"]


def pieces_of(
    knots: Float[Array, " knots"], coefficients: Float[Array, "intervals terms controls"]
) -> Piece:
    return Piece(knots[:-1], jnp.diff(knots), coefficients)


class Flow(eqx.Module):
    """A model with its stepper. Each interval has `samples` parts of `stepper.steps` steps.

    Time within an interval is the position from 0 to 1 across it. So the knots are ordinary
    parameters of the vector field, and their derivatives need no special treatment.
    """

    model: DynamicModel
    stepper: Stepper
    samples: int = eqx.field(static=True)
    clips: bool = eqx.field(static=True)

    def with_stepper(self, stepper: Stepper) -> "Flow":
        return Flow(self.model, stepper, self.samples, self.clips)

    def control(self, piece: Piece, position: Time | float) -> ControlVector:
        return self._clipped(polynomial(piece.coefficients, position))

    def _clipped(self, u: ControlVector) -> ControlVector:
        if not self.clips:
            return u
        lower, upper = self.model.control_bounds
        return jnp.where(u < lower, lower, jnp.where(u > upper, upper, u))

    def cross(
        self, x: StateVector, piece: Piece, free: FreeValues
    ) -> tuple[Float[Array, "samples states"], Float[Array, " integrals"]]:
        """The state at the end of each part of one interval, and the integrals over it."""
        y, states = self._cross(self._pack(x, jnp.zeros(self.model.integral_count)), piece, free)
        return self._stacked(states), self._unpack(y)[1]

    def roll(
        self, x: StateVector, pieces: Piece, free: FreeValues
    ) -> tuple[StateVector, Float[Array, " integrals"], Float[Array, "intervals samples states"]]:
        """The final state, the integrals, and the state at the end of every part."""
        y = self._pack(x, jnp.zeros(self.model.integral_count))
        y, states = jax.lax.scan(lambda y, piece: self._cross(y, piece, free), y, pieces)
        return *self._unpack(y), self._stacked(states)

    def path(
        self, x: StateVector, later: Float[Array, "samples states"], piece: Piece, free: FreeValues
    ) -> Float[Array, "samples+1 rows"]:
        """The path constraints at the start of an interval and at the end of each part."""

        def at(position: Time, x: StateVector) -> Float[Array, " rows"]:
            t = piece.start + position * piece.width
            return self.model.path(t, x, self.control(piece, position), free)

        positions = jnp.asarray(np.linspace(0, 1, self.samples + 1))
        return jax.vmap(at)(positions, jnp.concatenate([x[None], later]))

    def speed(self, x: StateVector, piece: Piece, free: FreeValues) -> Time:
        """Roughly the interval's length times the fastest eigenvalue, whatever the units."""
        u = self.control(piece, 0.5)
        jacobian = jax.jacfwd(lambda x: self.model.rates(piece.start, x, u, free)[0])(x)
        return jnp.abs(piece.width) * jnp.sqrt(jnp.max(jnp.sum(jnp.abs(jacobian * jacobian.T), 1)))

    def resource_use(self, piece: Piece, fineness: int = 1) -> Float[Array, " resources"]:
        """The integral over one interval of each limited power of a control."""
        # The Gauss rule is exact for a squared polynomial; a clipped one needs many panels.
        points, weights = np.polynomial.legendre.leggauss(len(piece.coefficients))
        panels = 32 * fineness if self.clips else 1
        points = (np.arange(panels)[:, None] + (points + 1) / 2).ravel() / panels
        weights = np.tile(weights / (2 * panels), panels)
        u = jax.vmap(lambda position: self.control(piece, position))(jnp.asarray(points))
        used = [weights @ u[:, each.index] ** each.power for each in self.model.resources]
        return piece.width * jnp.asarray(used, float)

    @property
    def _splits(self) -> bool:
        return self.stepper.is_unrolled and self.model.state_count <= _MOST_COMPONENTS

    def _pack(self, x: StateVector, integrals: Float[Array, " integrals"]) -> PyTree:
        return (*x, *integrals) if self._splits else jnp.concatenate([x, integrals])

    def _unpack(self, y: PyTree) -> tuple[StateVector, Float[Array, " integrals"]]:
        count = self.model.state_count
        return self._stacked(y[:count]), self._stacked(y[count:])

    def _stacked(self, components: PyTree) -> Array:
        if not self._splits:
            return components
        return jnp.stack(components, axis=-1) if components else jnp.zeros(0)

    def _cross(self, y: PyTree, piece: Piece, free: FreeValues) -> tuple[PyTree, PyTree]:
        count = self.model.state_count
        # An implicit solver's steps crowd towards the start, where a jump in the control sets
        # off fast transients. With several parts, the samples must stay evenly spaced.
        graded = self.stepper.is_implicit and self.samples == 1

        # Taken apart outside the loop, each coefficient is one contiguous array over the members.
        columns = [tuple(column) for column in piece.coefficients.T] if self._splits else None

        def control(position: Time) -> ControlVector:
            if columns is None:
                return self.control(piece, position)
            values = [reduce(lambda u, term: u * position + term, each[::-1]) for each in columns]
            return self._clipped(jnp.stack(values))

        def field(s: Time, y: PyTree) -> PyTree:
            position, pace = (s * s, 2 * s * piece.width) if graded else (s, piece.width)
            t, u = piece.start + position * piece.width, control(position)
            rates = self._pack(*self.model.rates(t, self._stacked(y[:count]), u, free))
            return jax.tree.map(lambda rate: pace * rate, rates)

        def part(y: PyTree, begin: Time | float) -> tuple[PyTree, PyTree]:
            y = self.stepper.integrate(field, begin, 1 / self.samples, y)
            return y, y[:count]

        if self.samples > 1:
            return jax.lax.scan(part, y, jnp.arange(self.samples) / self.samples)
        y, x = part(y, 0.0)
        return y, jax.tree.map(lambda leaf: leaf[None], x)
