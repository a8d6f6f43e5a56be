"""A sweep as a computation and its data, so that equal computations compile once.

`build` is traced on every call, which is quick. A new lambda therefore compiles nothing, and a
changed global is never mistaken for the old one.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._internals._jaxprs import Body
from .._internals._tracers import Tracer
from .._support._arrays import on_host
from ..compiling import _digest
from ..compiling._digest import Unportable, describe, digest
from ..compiling._parts import functions_in
from ..compiling._stage import is_traced
from ..model._model import Model
from ..model.breakpoints._short_tables import has_unchecked_tables
from ..model.building._entry import model_of
from ..model.building._family import Family
from ..model.features.limits._modes import Modes
from ..problems._arguments import Structure
from ..problems._cases import NEEDS_A_VALUE, split_cases
from ..problems._guess import Guess
from ..problems._problems import Problem
from ..request import _profile
from ..request._by_name import with_args_by_name
from ..request._matched import matched
from ..request._request import integrator_and_stops, stages_of
from ..results._solution import Solution
from ..results._status import Status
from ..search._rounding import uses_milps
from ..solve import request_for, solve_request
from ..tracing._graph import Graph
from ..tracing._reading import read
from ._settings import split_settings

# This word precedes each traced function in the output of `_described`.
_TRACED = "traced"
# These fields of a guess do not affect a solve, and older checkpoints' digests lack them.
_LATER = ("_conflicts", "gap")


class Shared(NamedTuple):
    """The arrays that are the same for every case."""

    closed_over: list[Any]
    model: list[Any]
    settings: list[Any]


class Rows(NamedTuple):
    """The arrays that have one row a case."""

    cases: list[Any]
    settings: dict[str, Any]


class _Signature(NamedTuple):
    """A pytree without its arrays. `leaves` says where each came from, or holds a static leaf."""

    treedef: Any
    leaves: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, tree: Any) -> tuple["_Signature", list[Any], list[Any]]:
        """The signature, the concrete arrays, and the traced ones."""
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

    @property
    def marked(self) -> Any:
        """The pytree, with each array's number in its place."""
        return self.treedef.unflatten([mark for _, mark in self.leaves])

    def filled(self, **arrays: list[Any]) -> Any:
        leaves = [mark if kind == "static" else arrays[kind][mark] for kind, mark in self.leaves]
        return jax.tree.unflatten(self.treedef, leaves)


class _TracedGuess(eqx.Module):
    """A guessed function of time, traced so that its present behaviour is captured."""

    numbers: list[Any]
    graph: Graph = eqx.field(static=True)
    result: Any = eqx.field(static=True)

    @classmethod
    def of(cls, guess: Callable[[Any], Any]) -> "_TracedGuess":
        try:
            traced, result = jax.make_jaxpr(guess, return_shape=True)(
                np.zeros((), jnp.result_type(float))
            )
        except NEEDS_A_VALUE as error:
            raise TypeError(_profile.NOT_TRACEABLE) from error
        graph, numbers = read(Body.of(traced))
        return cls(numbers, graph, jax.tree.structure(result))

    def __call__(self, t: Any) -> Any:
        return self.result.unflatten(self.graph(self.numbers, t))


def _with_traced_functions(guess: Any) -> Any:
    def traced(part: Any) -> Any:
        return part if isinstance(part, eqx.Module) or not callable(part) else _TracedGuess.of(part)

    if not isinstance(guess, Guess):
        return traced(guess)
    control, state = jax.tree.map(traced, (guess.control, guess.state), is_leaf=callable)
    return dataclasses.replace(guess, control=control, state=state)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to solve one case. Equal recipes compute the same function of their arrays."""

    build: Graph
    model: _Signature
    settings: _Signature

    def solve(self, shared: Shared, row: Rows) -> Solution:
        model = self.model.filled(
            concrete=shared.model, traced=self.build(shared.closed_over, *row.cases)
        )
        settings = self.settings.filled(concrete=shared.settings) | row.settings
        return solve_request(request_for(model, None, **settings))


class Job(NamedTuple):
    """The arguments of a sweep, checked."""

    recipe: Recipe
    shared: Shared
    rows: Rows
    size: int
    structure: Structure
    problem_of: Callable[[int], Problem]

    @property
    def has_modes(self) -> bool:
        return self.recipe.model.marked.find(Modes) is not None

    @property
    def is_eager(self) -> bool:
        """Whether `solve` would call a MILP solver, which a trace cannot."""
        settings, model = self.recipe.settings.marked | self.rows.settings, self.recipe.model.marked
        return self.has_modes and uses_milps(
            stages_of(settings["method"], model), settings["guess"]
        )

    @property
    def runs_python(self) -> bool:
        """Whether the problem calls Python code, which its digest cannot cover."""
        functions = functions_in(self.recipe.model.marked)
        graphs = [self.recipe.build, *(each.written.graph for each in functions)]
        return not all(each.is_portable for each in graphs)

    @property
    def has_traced_settings(self) -> bool:
        """Whether the settings' digest covers traced code, and so may change between releases."""
        return any(word is _TRACED for word in _described(self.recipe.settings))

    def fingerprint(self) -> dict[str, str]:
        """A digest of each thing that the results depend on."""
        recipe, shared, own = self.recipe, self.shared, self.rows.settings
        model = (recipe.build, recipe.model, shared.closed_over, shared.model)
        settings = (
            recipe.settings,
            shared.settings,
            own.get("seed"),
            jax.tree.leaves(own.get("guess")),
        )
        cases = [word for column in self.rows.cases for word in _digest.of_array(column)]
        return {
            "precision": jnp.result_type(float).name,
            "cases": _digest.hashed(iter(["tuple", "list", *cases, "end", "end"])),
            "problem": _digest.hashed(_described(model)),
            "settings": _digest.hashed(_described(settings)),
        }


def _described(value: Any) -> Iterator[Any]:
    """The words that a digest hashes. Python code that cannot be traced is known by its name."""
    if isinstance(value, _Signature):
        value = value.marked
    if all(callable(getattr(value, name, None)) for name in ("init", "update")):  # from Optax
        yield _TRACED
        yield describe(Body.tracing(functools.partial(_one_update, value), np.ones(2))).digest
    elif isinstance(value, Graph) or hasattr(value, "roles"):
        yield _TRACED
        yield getattr(value, "graph", value).description
        yield getattr(value, "roles", None)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield type(value).__name__
        later = _LATER if isinstance(value, Solution | Status) else ()
        names = [field.name for field in dataclasses.fields(value) if field.name not in later]
        yield from _described([getattr(value, name, None) for name in names])
    elif isinstance(value, list | tuple | dict):
        for part in value.items() if isinstance(value, dict) else value:
            yield from _described(part)
        yield "end"
    else:
        try:
            yield digest(value)
        except Unportable:
            yield getattr(value, "__qualname__", type(value).__name__)


def _one_update(optimizer: Any, z: Any) -> Any:
    import optax

    update = optax.with_extra_args_support(optimizer).update
    return update(z, optimizer.init(z), z, value=z[0], grad=z, value_fn=jnp.sum)


def job_of(build: Callable[[Any], Any], cases: Any, settings: dict[str, Any]) -> Job:
    if not callable(build):
        raise TypeError(
            "`build` must be a function that takes one case and returns its problem, not "
            f"{type(build).__name__}."
        )
    _check_untraced(cases, settings)
    arrays, others, size = split_cases(cases)
    common, varying = split_settings(settings, size)
    common["integrator"], stops = integrator_and_stops(common.get("integrator"))
    if "guess" in common:
        common["guess"] = _with_traced_functions(common["guess"])

    def of_one_case(family: Family) -> tuple[Any, ...]:
        found = []

        def model_arrays(case: Any) -> list[Any]:
            problem = family.problem(case)
            if not isinstance(problem, Problem):
                raise TypeError(
                    "`build` must return a ControlProblem, a PeriodicProblem or a StaticProblem, "
                    f"not {type(problem).__name__}."
                )
            model, structure = model_of(problem, stops)
            signature, concrete, traced = _Signature.of(model)
            own = [_with_matched_guess(each, model, structure) for each in (common, varying)]
            found.extend([signature, concrete, structure, *own, has_unchecked_tables(model)])
            return traced

        return Body.tracing(model_arrays, jax.tree.map(lambda leaf: leaf[0], arrays)), *found

    results, family = Family(build, arrays, others).traced(of_one_case)
    body, model, constants, structure, common, varying, is_unchecked = results
    _check_untraced(body.consts)
    family.check_arithmetic(model_of)
    if is_unchecked:
        family.warn_of_short_tables(model_of)
    signature, setting_arrays, _ = _Signature.of(common)
    graph, numbers = read(body)
    shared = on_host(Shared(numbers, constants, setting_arrays))
    return Job(
        Recipe(graph, model, signature),
        shared,
        Rows(jax.tree.leaves(arrays), varying),
        size,
        structure,
        family.problem_at,
    )


def _with_matched_guess(
    settings: dict[str, Any], model: Model, structure: Structure
) -> dict[str, Any]:
    """Match the guess while `build` is traced: only then are `args` and shared numbers known."""
    guess = settings.get("guess")
    if isinstance(guess, Solution):
        return settings | {"guess": with_args_by_name(guess, structure)}
    if isinstance(guess, Guess):
        return settings | {
            "guess": dataclasses.replace(matched(guess, model, structure), probes=())
        }
    return settings


def _check_untraced(*trees: Any) -> None:
    if is_traced(*trees):
        raise TypeError(
            "`sweep` runs its batches from Python, so `cases` and `build` cannot be under jit, "
            "vmap or grad. There, use jax.vmap or jax.lax.map over jaxctl.solve."
        )
