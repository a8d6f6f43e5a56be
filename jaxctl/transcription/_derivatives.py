"""First and second derivatives of a Program, behind the operations that Newton methods need."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Variables = Float[Array, " variables"]
Outputs = Float[Array, " outputs"]


class Derivatives(eqx.Module):
    """A Jacobian `J` of all outputs and a Hessian `H` of their weighted sum."""

    @abc.abstractmethod
    def push(self, step: Variables) -> Outputs:
        """`J @ step`."""

    @abc.abstractmethod
    def pull(self, weights: Outputs) -> Variables:
        """`weights @ J`."""

    @abc.abstractmethod
    def curve(self, step: Variables) -> Variables:
        """`H @ step`."""

    @abc.abstractmethod
    def factor(self, diagonal: Variables, penalties: Outputs) -> tuple[Any, Bool[Array, ""]]:
        """Factor `H + diag(diagonal) + J.T @ diag(penalties) @ J`; say if it is definite."""

    @abc.abstractmethod
    def solve(self, factors: Any, right_side: Variables) -> Variables:
        """Apply the inverse of the factored matrix."""


def jacobian_and_hessian(
    function: Callable[[Variables], Outputs], point: Variables, weights: Outputs
) -> tuple[Float[Array, "outputs variables"], Float[Array, "variables variables"]]:
    """Both from one forward-over-reverse pass."""

    def outputs_and_gradient(point: Variables) -> tuple[Outputs, Variables]:
        outputs, pull = jax.vjp(function, point)
        return outputs, pull(weights)[0]

    return jax.jacfwd(outputs_and_gradient)(point)


class DenseDerivatives(Derivatives):
    jacobian: Float[Array, "outputs variables"]
    hessian: Float[Array, "variables variables"]

    @classmethod
    def of(
        cls, function: Callable[[Variables], Outputs], point: Variables, weights: Outputs
    ) -> "DenseDerivatives":
        return cls(*jacobian_and_hessian(function, point, weights))

    def push(self, step: Variables) -> Outputs:
        return self.jacobian @ step

    def pull(self, weights: Outputs) -> Variables:
        return weights @ self.jacobian

    def curve(self, step: Variables) -> Variables:
        return self.hessian @ step

    def factor(self, diagonal: Variables, penalties: Outputs) -> tuple[Any, Bool[Array, ""]]:
        matrix = self.hessian + jnp.diag(diagonal) + (self.jacobian.T * penalties) @ self.jacobian
        triangle = jnp.linalg.cholesky(matrix)
        return triangle, jnp.all(jnp.isfinite(triangle))

    def solve(self, factors: Any, right_side: Variables) -> Variables:
        return jax.scipy.linalg.cho_solve((factors, True), right_side)
