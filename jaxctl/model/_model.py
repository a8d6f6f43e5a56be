"""What the traced forms of all problems share: free values, and a final cost and constraints."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._support._arrays import Vector
from ..compiling._parts import Held
from ..problems._arguments import Arguments
from ..problems._numbers import Bounds
from ._feature import Feature, Use
from ._function import Function, Functions, Inputs, SmoothingMode, call_all, labels_of

F = TypeVar("F", bound=Feature)
FreeValues = Float[Array, " free"]
Labels = tuple[list[str], list[str], list[str]]


class Evaluation(NamedTuple):
    """Objectives (minimised), equalities (`= 0`) and inequalities (`<= 0`), in the user's units."""

    objectives: Float[Array, "*batch objectives"]
    equalities: Float[Array, "*batch equalities"]
    inequalities: Float[Array, "*batch inequalities"]


class Junction(eqx.Module):
    """What is paid and required at the end of a segment, and how the state jumps there."""

    cost: Functions = ()
    eq: Functions = ()
    ineq: Functions = ()
    jump: Function | None = None

    @property
    def functions(self) -> Functions:
        return (*self.cost, *self.eq, *self.ineq)


class Model(Held):
    """What static and dynamic models share: free values, and an `ending` that gives the outputs."""

    arguments: Arguments
    free_bounds: Bounds
    ending: Junction
    objective_count: int = eqx.field(static=True)
    kink_count: int = eqx.field(static=True)
    may_be_unbounded: bool = eqx.field(static=True)
    smoothing: SmoothingMode = eqx.field(default_factory=lambda: SmoothingMode(as_written=False))

    def as_written(self) -> Self:
        return dataclasses.replace(self, smoothing=SmoothingMode(as_written=True))

    def for_tolerances(self) -> Self:
        return dataclasses.replace(
            self, smoothing=SmoothingMode(as_written=True, is_rewritten=True)
        )

    def rounded(self, widths: Vector) -> Self:
        """The model with its kinks rounded over these widths."""
        return (
            dataclasses.replace(self, smoothing=SmoothingMode(False, widths))
            if widths.size
            else self
        )

    @property
    def free_count(self) -> int:
        return self.free_bounds[0].size

    @property
    def variable_kinds(self) -> int:
        """The states, the controls and the free values."""
        return self.free_count

    def numbers(self, free: FreeValues) -> tuple[Any, ...]:
        """The numbers in `args`. One that varies between cases has a row for each."""
        return self.arguments.fill(free)

    @property
    def features(self) -> tuple[Feature, ...]:
        return ()

    def find(self, kind: type[F]) -> F | None:
        """The feature of a kind, for the few callers that serve that kind alone."""
        return next((each for each in self.features if isinstance(each, kind)), None)

    def allows(self, use: Use) -> bool:
        return not self.obstacles_to(use)

    def obstacles_to(self, use: Use) -> list[str]:
        """The names of the features that rule out a use."""
        return [each.name for each in self.features if use & each.rules_out]

    @abc.abstractmethod
    def ending_inputs(self, x: Vector, integrals: Vector, free: FreeValues) -> Inputs:
        """What the ending's functions are called with."""

    def finish(self, x: Vector, integrals: Vector, free: FreeValues) -> Evaluation:
        """The objectives, and the constraints that are not along the path."""
        inputs, ending = self.ending_inputs(x, integrals, free), self.ending
        kinds = (ending.cost, ending.eq, ending.ineq)
        return Evaluation(*(call_all(each, inputs, self.smoothing) for each in kinds))

    @property
    def finish_labels(self) -> Labels:
        """Labels for the three parts of `finish`."""
        return labels_of(self.ending.cost), labels_of(self.ending.eq), labels_of(self.ending.ineq)

    @property
    def free_labels(self) -> list[str]:
        """The Model lacks the names in `args`, so those go by their places for now."""
        labels = [""] * self.free_count
        for number, place in enumerate(self.arguments.places):
            first, shape = place or (0, (0,))
            for offset, index in enumerate(np.ndindex(shape)):
                labels[first + offset] = f"args#{number}" + "".join(f"[{i}]" for i in index)
        return labels

    @property
    def has_constraints(self) -> bool:
        """Whether it has rows other than its dynamics, which restoration could ease."""
        return any(self.finish_labels[1:])

    @property
    def path_rows(self) -> list[tuple[int, str]]:
        """The kind and the label of each path constraint."""
        return []

    @property
    def path_kinds(self) -> Int[np.ndarray, " rows"]:
        return np.array([kind for kind, _ in self.path_rows], int)

    def kinks_at_end(self, x: Vector, integrals: Vector, free: FreeValues) -> Vector:
        return self._kinks(self.ending.functions, self.ending_inputs(x, integrals, free))

    def _kinks(self, functions: Any, inputs: Inputs) -> Vector:
        total = jnp.zeros(self.kink_count)
        for each in functions:
            if each.counts.kinks:
                after = self.kink_count - each.first_kink - each.counts.kinks
                total += jnp.pad(each.kinks(inputs, self.smoothing), (each.first_kink, after))
        return total
