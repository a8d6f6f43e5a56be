"""The variables and rows of a staged Program, by name. Their order is stated here alone.

Each record holds arrays, or else their sizes. `flattened` turns one into the vector that the Newton
algebra works on, and `unflattened` turns a vector, such as the multipliers, back into a record.
A field called `limits` has an entry for each of the model's limits.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._crossings import Crossing


class Knot(NamedTuple):
    """The scaled variables at one knot."""

    state: Any
    transition: Any  # the derivative of the state by the initial one, column by column
    control: Any
    shift: Any  # the move of the knot itself, as a share of its reach
    limits: tuple[Any, ...]


class Globals(NamedTuple):
    """The scaled variables that all the stages share."""

    free: Any
    limits: tuple[Any, ...]
    start: Any  # a cycle's initial state, which only the boundary reads


class StageEqualities(NamedTuple):
    arrival: Any  # the state and transition matrix that are reached, less the next knot's
    joints: Any  # the continuity conditions of a spline
    limits: tuple[Any, ...]
    crossing: Any  # keeps the knot on a jump in the dynamics


class StageInequalities(NamedTuple):
    path: Any  # by sample and row
    width: Any  # keeps free knots in order
    limits: tuple[Any, ...]


class Sums(NamedTuple):
    """The terms that each stage adds to sums, which the boundary reads."""

    integrals: Any
    limits: tuple[Any, ...]
    slopes: Any  # the control's squared slopes


class StageRows(NamedTuple):
    equalities: StageEqualities
    inequalities: StageInequalities
    sums: Sums

    def with_path(self, path: Any) -> "StageRows":
        return self._replace(inequalities=self.inequalities._replace(path=path))


class BoundaryEqualities(NamedTuple):
    stated: Any
    limits: tuple[Any, ...]
    start: Any
    natural: Any  # a spline's end conditions
    closure: Any  # x(T) - x(0), for a cycle


class BoundaryInequalities(NamedTuple):
    stated: Any
    limits: tuple[Any, ...]
    goal: Any


class BoundaryRows(NamedTuple):
    objectives: Any
    equalities: BoundaryEqualities
    inequalities: BoundaryInequalities


class Stage(NamedTuple):
    """What is fixed about each stage: where its knots rest, and how far a shift moves them."""

    rest: Float[Array, "*stages 2"]
    reach: Float[Array, "*stages 2"]
    margins: Float[Array, "*stages parts+1 rows"]
    limits: tuple[Any, ...]
    crossing: Crossing | None

    @property
    def is_empty(self) -> Bool[Array, "*stages"]:
        return (self.rest[..., 0] == self.rest[..., 1]) & jnp.all(self.reach == 0, axis=-1)


class Samples(NamedTuple):
    """A verified trajectory, cut into even stretches of each part, with one place within each."""

    edges: Float[Array, "intervals stretches+1"]  # positions across the interval
    offsets: Float[Array, "intervals stretches"]  # how far into its stretch each place lies
    starts: Float[Array, "intervals stretches states"]
    states: Float[Array, "intervals stretches states"]  # at the places
