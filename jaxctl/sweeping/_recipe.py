"""A sweep as a computation and its data, so that equal computations compile once.

`build` is traced on every call, which is quick. A new lambda therefore compiles nothing, and a
changed global is never mistaken for the old one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import errors
from jax.core import Tracer, eval_jaxpr

from .._arrays import is_traced
from ..problems._arguments import Structure
from ..problems._problems import Problem, model_of
from ..problems._tracing import Tracing
from ..results._solution import Solution
from ..solve import solve
from ._cases import on_host, split_cases, split_settings
from ._digest import calls_host, digest

_NEEDS_A_VALUE = (
    errors.ConcretizationTypeError,
    errors.TracerArrayConversionError,
    errors.TracerIntegerConversionError,
)


class Shared(NamedTuple):
    """The arrays that are the same for every case."""

    closed_over: list[Any]
    model: list[Any]
    settings: list[Any]


class Rows(NamedTuple):
    """The arrays that have one row a case."""

    cases: list[Any]
    settings: dict[str, Any]


class _Outline(NamedTuple):
    """A pytree without its arrays. `leaves` says where each came from, or holds a static leaf."""

    treedef: Any
    leaves: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, tree: Any) -> tuple["_Outline", list[Any], list[Any]]:
        """The outline, the concrete arrays, and the traced ones."""
        leaves, treedef = jax.tree.flatten(tree)
        arrays: dict[str, list[Any]] = {"concrete": [], "traced": []}
        marks = []
        for leaf in leaves:
            if eqx.is_array(leaf):
                source = "traced" if isinstance(leaf, Tracer) else "concrete"
                marks.append((source, len(arrays[source])))
                arrays[source].append(leaf)
            else:
                marks.append(("static", leaf))
        return cls(treedef, tuple(marks)), arrays["concrete"], arrays["traced"]

    def filled(self, **arrays: list[Any]) -> Any:
        leaves = [mark if kind == "static" else arrays[kind][mark] for kind, mark in self.leaves]
        return jax.tree.unflatten(self.treedef, leaves)

    def digest(self) -> str:
        return digest(jax.tree.unflatten(self.treedef, self.leaves))


class _Built(Problem):
    """A problem whose functions are traced already."""

    model: Any
    args: Any = None

    def _model(self, tracing: Tracing) -> Any:
        return self.model


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to solve one case. Equal recipes compute the same function of their arrays."""

    problem_digest: str
    settings_digest: str
    model: _Outline = dataclasses.field(hash=False)
    settings: _Outline = dataclasses.field(hash=False)
    structure: Structure = dataclasses.field(hash=False)
    jaxpr: Any = dataclasses.field(compare=False)
    # The jaxpr again if its digest does not determine it.
    identity: Any

    def solve(self, shared: Shared, row: Rows) -> Solution:
        traced = eval_jaxpr(self.jaxpr, shared.closed_over, *row.cases)
        problem = _Built(model=self.model.filled(concrete=shared.model, traced=traced))
        solution = solve(problem, **self.settings.filled(concrete=shared.settings), **row.settings)
        return dataclasses.replace(solution, _structure=self.structure)


class Job(NamedTuple):
    """The arguments of a sweep, checked."""

    recipe: Recipe
    shared: Shared
    rows: Rows
    size: int

    def fingerprint(self) -> dict[str, str]:
        """A digest of each thing that the results depend on."""
        recipe, shared = self.recipe, self.shared
        guess = self.rows.settings.get("guess")
        return {
            "precision": jnp.result_type(float).name,
            "cases": digest(self.rows.cases),
            "problem": digest(recipe.problem_digest, shared.closed_over, shared.model),
            "settings": digest(
                recipe.settings_digest,
                shared.settings,
                self.rows.settings.get("seed"),
                jax.tree.leaves(guess),
            ),
        }


def job_of(build: Callable[[Any], Any], cases: Any, settings: dict[str, Any]) -> Job:
    if not callable(build):
        raise TypeError(
            "`build` must be a function that takes one case and returns its problem, not "
            f"{type(build).__name__}."
        )
    _check_untraced(cases, settings)
    arrays, others, size = split_cases(cases)
    common, varying = split_settings(settings, size)
    found = []

    def model_arrays(case: Any) -> list[Any]:
        problem = build(eqx.combine(case, others))
        if not isinstance(problem, Problem):
            raise TypeError(
                "`build` must return a ControlProblem, a PeriodicProblem or a StaticProblem, not "
                f"{type(problem).__name__}."
            )
        model, structure = model_of(problem)
        outline, concrete, traced = _Outline.of(model)
        found.extend([outline, concrete, structure])
        return traced

    try:
        traced = jax.make_jaxpr(model_arrays)(jax.tree.map(lambda leaf: leaf[0], arrays))
    except _NEEDS_A_VALUE as error:
        raise TypeError(
            "`build` is traced once for all the cases, so it cannot pass a case to NumPy, `math`, "
            "float(), int() or a Python `if`. Use jax.numpy, such as jnp.where."
        ) from error
    _check_untraced(traced.consts)
    model, constants, structure = found
    outline, setting_arrays, _ = _Outline.of(common)
    recipe = Recipe(
        problem_digest=digest(traced.jaxpr, model.digest()),
        settings_digest=outline.digest(),
        model=model,
        settings=outline,
        structure=structure,
        jaxpr=traced.jaxpr,
        identity=traced.jaxpr if calls_host(traced.jaxpr) else None,
    )
    shared = on_host(Shared(list(traced.consts), constants, setting_arrays))
    return Job(recipe, shared, Rows(jax.tree.leaves(arrays), varying), size)


def _check_untraced(*trees: Any) -> None:
    if is_traced(*trees):
        raise TypeError(
            "`sweep` runs its batches from Python, so `cases` and `build` cannot be under jit, "
            "vmap or grad. There, use jax.vmap or jax.lax.map over jaxctl.solve."
        )
