"""`max_multiplier`: every eigenvalue of the monodromy matrix M = dx(T) / dx(0) has modulus <= r.

The rows are the Schur-Cohn conditions on the characteristic polynomial of M / r. Unlike the
eigenvalues themselves, they stay smooth where multipliers meet or turn complex. See Jury, Theory
and Application of the z-Transform Method, 1964, chapter 3.
"""

import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._support._arrays import Vector, by_precision
from ...._support._tolerances import tolerances
from ....controls._classes import Control
from ....problems._numbers import Numbers, as_optional_limit
from ..._checks import Group, timeless
from ..._feature import Use
from ..._labels import Movable
from ..._model import FreeValues
from ._limit import BoundaryInputs, Limit, Replayed, Rows, Sizes, Statement

if TYPE_CHECKING:
    from ..._dynamic import DynamicModel


class Stability(Limit):
    """A limit on the moduli of a cycle's Floquet multipliers.

    Shooting carries the transition matrix in forward mode. Its derivatives are lost where a root's
    argument reaches zero, and a search that has not converged may hold any values in it.
    """

    max_multiplier: Numbers

    name: ClassVar[str] = "`max_multiplier`"
    rules_out: ClassVar[Use] = (
        Use.COLLOCATION | Use.REVERSE_MODE | Use.ROOTS_AT_ZERO | Use.UNSETTLED_RESULTS
    )
    may_vary: ClassVar[bool] = True
    reads_transition: ClassVar[bool] = True
    boundary_elasticities: ClassVar[Rows] = Rows(0.0, 1.0)

    @classmethod
    def of(cls, statement: Statement) -> Self | None:
        limit = as_optional_limit("max_multiplier", statement.keyword("max_multiplier"))
        if isinstance(limit, np.ndarray) and limit == 0:
            raise ValueError("`max_multiplier` must be positive; 1 asks for a stable cycle.")
        is_absent = limit is None or (isinstance(limit, np.ndarray) and np.isinf(limit))
        return None if is_absent else cls(limit)

    def rollout_row_count(self, model: "DynamicModel") -> int:
        return model.state_count + 1

    def rollout_rows(self, transition: Float[Array, "states states"]) -> Vector:
        """The margin covers the integration's error, which is larger here than for Newton steps."""
        return stability_rows(transition, self.max_multiplier * (1 - by_precision(1e-5, 1e-3)))

    def sizes(self, model: "DynamicModel", control: Control, moves_knots: bool) -> Sizes:
        return Sizes(boundary=Rows(model.state_count**2, model.state_count + 1))

    def boundary_rows(self, boundary: BoundaryInputs) -> Rows:
        count = math.isqrt(boundary.first_transition.size)
        limit = self.max_multiplier * (1 - by_precision(1e-6, 1e-3))
        return Rows(
            boundary.first_transition - jnp.eye(count).ravel(),
            stability_rows(boundary.last_transition.reshape(count, count), limit),
        )

    def checks(self, model: "DynamicModel", replayed: Replayed) -> Group:
        excess = jnp.abs(replayed.floquet_multipliers[:1]) - self.max_multiplier
        return ["max_multiplier"], timeless(excess, tolerances().multiplier)

    def movable(
        self, model: "DynamicModel", control_scale: Vector, free: FreeValues
    ) -> list[Movable]:
        def where(model: Any) -> Any:
            return model.find(Stability).max_multiplier

        return [Movable.at(model, where, ["max_multiplier"], ["max_multiplier"], np.ones(()))]


def stability_rows(matrix: Float[Array, "states states"], limit: Any) -> Float[Array, " rows"]:
    """Numbers that are all negative just when every eigenvalue's modulus is below `limit`."""
    size = len(matrix)
    matrix = matrix / limit
    coefficients, power = [jnp.ones(())], jnp.eye(size)
    for degree in range(1, size + 1):  # Faddeev and LeVerrier's recurrence
        product = matrix @ power
        coefficients.append(-jnp.trace(product) / degree)
        power = product + coefficients[-1] * jnp.eye(size)
    polynomial = jnp.stack(coefficients)
    polynomial = polynomial / jnp.sqrt(polynomial @ polynomial)
    rows = [-jnp.sum(polynomial), -polynomial @ (-1.0) ** jnp.arange(size + 1)]
    while polynomial.size > 2:
        rows.append(polynomial[-1] ** 2 - polynomial[0] ** 2)
        polynomial = (polynomial[0] * polynomial - polynomial[-1] * polynomial[::-1])[:-1]
        polynomial = polynomial / jnp.sqrt(polynomial @ polynomial + 1e-30)
    return jnp.stack(rows)
