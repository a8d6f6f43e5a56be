"""First and second derivatives of a Program, behind the operations that Newton methods need.

For outputs `F(z)` (objectives, equalities, inequalities) and weights `y`:

    J = dF/dz,    H = sum_i y_i d2F_i/dz2
    solve (H + J' diag(penalties) J + diag(diagonal)) dz = right side

Nocedal and Wright, "Numerical Optimization", 2006.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Variables = Float[Array, " variables"]
Outputs = Float[Array, " outputs"]


class Linearisation(eqx.Module):
    """A Program's derivatives before any variable has been eliminated."""

    @property
    def eliminates(self) -> bool:
        return False

    def overstatements(self) -> Any:
        """The factor by which each constraint's residual exceeds the step that would cancel it."""
        return 1.0

    @abc.abstractmethod
    def condensed(self, residuals: Outputs) -> "Derivatives":
        """The derivatives restricted to steps that cancel the eliminated equations' `residuals`."""


class Derivatives(Linearisation):
    """A Jacobian `J` of all outputs and a Hessian `H` of their weighted sum.

    Some equations may have been used to eliminate as many variables. `J` and `H` are then those of
    the reduced problem: they ignore the eliminated entries of a vector, and return zeros there.
    """

    @abc.abstractmethod
    def jvp(self, step: Variables) -> Outputs:
        """`J @ step`."""

    @abc.abstractmethod
    def vjp(self, weights: Outputs) -> Variables:
        """`weights @ J`."""

    @abc.abstractmethod
    def hvp(self, step: Variables) -> Variables:
        """`H @ step`."""

    @abc.abstractmethod
    def penalised(self, penalties: Outputs) -> Any:
        """`H + J.T @ diag(penalties) @ J`, in a form that `factor` takes."""

    @abc.abstractmethod
    def factor(self, matrix: Any, diagonal: Variables) -> tuple[Any, Bool[Array, ""]]:
        """Factor the `penalised` matrix plus `diag(diagonal)`, and say if that is definite."""

    @abc.abstractmethod
    def solve(self, factors: Any, right_side: Variables) -> Variables:
        """Apply the inverse of the factored matrix."""

    def condensed(self, residuals: Outputs) -> "Derivatives":
        return self

    def offsets(self) -> tuple[Any, Any]:
        """What cancelling the eliminated residuals adds to the gradient, and to the outputs."""
        return 0.0, 0.0

    def expanded(
        self, step: Variables, dual_step: Outputs, weights: Outputs
    ) -> tuple[Variables, Outputs]:
        """Fill in a reduced step's eliminated entries. `weights` are the current multipliers."""
        return step, dual_step

    def correction(self, residuals: Outputs) -> Variables:
        """The step of the eliminated variables alone that cancels their equations' residuals."""
        return jnp.zeros_like(self.vjp(residuals))

    def full_step(self, step: Variables) -> Variables:
        """A reduced step, with the eliminated variables following it. This map is linear."""
        return step


def jacobian_and_hessian(
    function: Callable[[Variables], Outputs],
    point: Variables,
    weights: Outputs,
    is_forward: bool = False,
) -> tuple[Float[Array, "outputs variables"], Float[Array, "variables variables"]]:
    """Both from one pass of forward-over-reverse mode, or forward-over-forward if `is_forward`."""

    def outputs_and_gradient(point: Variables) -> tuple[Outputs, Variables]:
        if is_forward:
            jacobian, outputs = jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(point)
            return outputs, jnp.sum(weights[:, None] * jacobian, axis=0)
        outputs, vjp = jax.vjp(function, point)
        return outputs, vjp(weights)[0]

    def along(direction: Variables) -> tuple[Outputs, Variables]:
        return jax.jvp(outputs_and_gradient, (point,), (direction,))[1]

    return jax.vmap(along, out_axes=(1, 0))(jnp.eye(point.size))


class DenseDerivatives(Derivatives):
    """Full matrices, factored by Cholesky's method."""

    jacobian: Float[Array, "outputs variables"]
    hessian: Float[Array, "variables variables"]

    @classmethod
    def of(
        cls, function: Callable[[Variables], Outputs], point: Variables, weights: Outputs
    ) -> "DenseDerivatives":
        return cls(*jacobian_and_hessian(function, point, weights))

    def jvp(self, step: Variables) -> Outputs:
        return self.jacobian @ step

    def vjp(self, weights: Outputs) -> Variables:
        return weights @ self.jacobian

    def hvp(self, step: Variables) -> Variables:
        return self.hessian @ step

    def penalised(self, penalties: Outputs) -> Any:
        return self.hessian + (self.jacobian.T * penalties) @ self.jacobian

    def factor(self, matrix: Any, diagonal: Variables) -> tuple[Any, Bool[Array, ""]]:
        triangle = jnp.linalg.cholesky(matrix + jnp.diag(diagonal))
        return triangle, jnp.all(jnp.isfinite(triangle))

    def solve(self, factors: Any, right_side: Variables) -> Variables:
        return jax.scipy.linalg.cho_solve((factors, True), right_side)
