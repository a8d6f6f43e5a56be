"""`resources`: the mean (1 / T) integral of u_i ** n dt equals a level, or stays below it.

Populations keep these limits by projection. For Newton methods each mean is a sum over the stages,
and one row of the boundary.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...._support._arrays import Vector, flattened
from ....controls._classes import Control, Values
from ....problems.limits._resources import MeanControl, as_resources
from ..._checks import Group, linear_allowance, timeless
from ..._interval import ControlInterval
from ..._labels import Movable
from ..._model import FreeValues
from ._limit import (
    FIRM,
    BoundaryInputs,
    Limit,
    Quadrature,
    Replayed,
    Rows,
    Sizes,
    StageInputs,
    Statement,
)
from ._projection import project, reconstruct

if TYPE_CHECKING:
    from ..._dynamic import DynamicModel

# The check of a clipped control's mean takes so many times the search's quadrature points.
_FINENESS = 16


class Means(Limit):
    resources: tuple[MeanControl, ...]

    name: ClassVar[str] = "`resources`"
    may_vary: ClassVar[bool] = True
    boundary_elasticities: ClassVar[Rows] = Rows(FIRM, FIRM)

    @classmethod
    def of(cls, statement: Statement) -> Self | None:
        resources = as_resources(statement.keyword("resources"), statement.controls.size)
        return cls(resources) if resources else None

    def powers(self, u: Vector) -> Float[Array, " resources"]:
        """The powers of `u` that are averaged. Given the control's scale, these are the scales."""
        return jnp.asarray([u[each.index] ** each.power for each in self.resources], float)

    def used(self, interval: ControlInterval, quadrature: Quadrature) -> Float[Array, " resources"]:
        """The integrals over one interval."""
        weights, u = quadrature
        means = [weights @ u[:, each.index] ** each.power for each in self.resources]
        return interval.width * jnp.stack(means)

    def by_kind(self, values: Any) -> Rows:
        """Split a value for each resource into those of the equalities and of the inequalities."""
        exact = [i for i, each in enumerate(self.resources) if each.equals is not None]
        capped = [i for i, each in enumerate(self.resources) if each.equals is None]
        return Rows(values[np.array(exact, int)], values[np.array(capped, int)])

    def rows(self, means: Float[Array, " resources"], scale: Any = 1.0) -> Rows:
        """The limits, given means that are divided by `scale`."""
        return self.by_kind(means - self._levels / scale)

    def projected(
        self,
        model: "DynamicModel",
        control: Control,
        grid: Any,
        values: Values,
        free: FreeValues,
        quadrature: Callable[[ControlInterval], Quadrature],
        key: PRNGKeyArray | None,
    ) -> Values:
        shares = model.elapsed(grid, free) / model.horizon(free)
        lower, upper = map(jnp.asarray, control.value_bounds(model.control_bounds))
        columns = list(values.T)

        def mean(index: int, column: Array, power: int) -> Array:
            terms = control.coefficients(values.at[:, index].set(column))
            intervals = ControlInterval(shares[:-1], jnp.diff(shares), terms, None, None)
            row = [(each.index, each.power) for each in self.resources].index((index, power))
            return jnp.sum(
                jax.vmap(lambda each: self.used(each, quadrature(each)))(intervals)[:, row]
            )

        for index in sorted({each.index for each in self.resources}):
            limits = [each for each in self.resources if each.index == index]
            column, bounds = columns[index], (lower[index], upper[index])
            if key is not None:
                column = jnp.clip(column, *bounds)
                turns = jax.random.split(jax.random.fold_in(key, index), len(limits))
                for limit, turn in zip(limits, turns, strict=True):
                    column = reconstruct(column, control.weights(shares), *bounds, limit, turn)
            # After reconstruction this has nothing to do, unless the values interact.
            columns[index] = project(column, *bounds, limits, partial(mean, index))
        return jnp.stack(columns, axis=1)

    def is_linear(self, switched: Any) -> bool:
        return all(each.power == 1 or switched[each.index] for each in self.resources)

    def sizes(self, model: "DynamicModel", control: Control, moves_knots: bool) -> Sizes:
        count, exact = len(self.resources), self._exact_count
        return Sizes(stage=Rows(0, 0, count), boundary=Rows(exact, count - exact))

    def stage_rows(self, model: "DynamicModel", stage: StageInputs) -> Rows:
        whole = model.horizon(stage.free) * self.powers(stage.control_scale)
        return Rows(
            jnp.zeros(0), jnp.zeros(0), self.used(stage.interval, stage.quadrature()) / whole
        )

    def boundary_rows(self, boundary: BoundaryInputs) -> Rows:
        return self.rows(boundary.sums, self.powers(boundary.control_scale))

    def multipliers(self, weights: Rows, control_scale: Vector) -> dict[str, Vector]:
        places = np.concatenate(self.by_kind(np.arange(len(self.resources)))[:2])
        return {"resources": flattened(weights)[np.argsort(places)] / self.powers(control_scale)}

    def hamiltonian(self, multipliers: dict[str, Vector], horizon: Any, u: Vector) -> Any:
        return (multipliers["resources"] / horizon) @ self.powers(u)

    @property
    def exact_controls(self) -> list[int]:
        return [each.index for each in self.resources]

    def checks(self, model: "DynamicModel", replayed: Replayed) -> Group:
        used = jax.vmap(lambda each: self.used(each, replayed.quadrature(each, _FINENESS)))
        means = jnp.sum(used(replayed.intervals), 0) / jnp.sum(replayed.intervals.width)
        is_capped = np.array([each.equals is None for each in self.resources])
        excess = jnp.where(is_capped, means - self._levels, jnp.abs(means - self._levels))
        labels = [f"resources[{i}] ({each})" for i, each in enumerate(self._subjects(model))]
        return labels, timeless(excess, linear_allowance(self.powers(replayed.control_scale)))

    def movable(
        self, model: "DynamicModel", control_scale: Vector, free: FreeValues
    ) -> list[Movable]:
        def of(index: int, subject: str) -> Movable:
            each, label = self.resources[index], f"resources[{index}]"
            scale = control_scale[each.index] ** each.power

            def where(model: Any) -> Any:
                return model.find(Means).resources[index].level

            return Movable.at(model, where, [label], [f"{subject} in {label}"], scale)

        return [of(*each) for each in enumerate(self._subjects(model))]

    @property
    def traits(self) -> dict[str, int]:
        return {"exact resources": self._exact_count, "resources": len(self.resources)}

    @property
    def _levels(self) -> Float[Array, " resources"]:
        return jnp.asarray([each.level for each in self.resources], float)

    @property
    def _exact_count(self) -> int:
        return sum(each.equals is not None for each in self.resources)

    def _subjects(self, model: "DynamicModel") -> list[str]:
        names = model.control_layout.labels
        return [f"the mean of {names[e.index]}{' ** 2' * (e.power == 2)}" for e in self.resources]
