"""A scalarisation of several objectives J: minimise w . J subject to N J <= b.

This covers the weighted-sum and epsilon-constraint methods. See Miettinen, Nonlinear Multiobjective
Optimization, 1999.
"""

import equinox as eqx
from jaxtyping import Array, Float

Objectives = Float[Array, " objectives"]


class Goal(eqx.Module):
    """Minimise `weights @ J` subject to `normals @ J <= limits`, whose rows are already scaled."""

    weights: Objectives
    normals: Float[Array, "limits objectives"]
    limits: Float[Array, " limits"]

    def __call__(
        self, objectives: Objectives
    ) -> tuple[Float[Array, " 1"], Float[Array, " limits"]]:
        return (self.weights @ objectives)[None], self.normals @ objectives - self.limits

    def scale(self, scales: Objectives) -> Float[Array, " 1"]:
        return (abs(self.weights) @ scales)[None]
