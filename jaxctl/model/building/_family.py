"""Call `build` on traced cases, so that integers compute as they would in Python."""

import contextlib
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._internals._jaxprs import Body
from ..._internals._tracers import untraced
from ..._support._arrays import by_precision, has_tracer, is_key, take
from ...problems._arguments import leaves_of
from ...problems._cases import NEEDS_A_VALUE, NOT_TRACEABLE
from ...problems._problems import Problem
from ...tracing._reading import read
from .._function import Function, SmoothingMode
from .._model import Model
from ..breakpoints._short_tables import warn_of_short_tables
from ._integers import check_seeds, is_whole, with_fewest_integers

T = TypeVar("T")
# The type of `model_of`. It is passed in, since it uses a Family itself for a RobustProblem.
ModelOf = Callable[..., tuple[Any, Any]]


class Family(NamedTuple):
    """`build`, with its cases split into `arrays` and `others`.

    Integer arrays are passed as floats, except those at the places `whole`.
    """

    build: Callable[[Any], Any]
    arrays: Any
    others: Any
    whole: Collection[int] = ()

    def traced(self, trace: Callable[["Family"], T]) -> tuple[T, "Family"]:
        """The result of `trace`, which calls `problem`, and the Family with which it succeeds."""

        def tried(whole: Collection[int]) -> T:
            family = self._replace(whole=whole)
            if self.integers.difference(whole):

                def built(case: Any) -> None:
                    family.problem(case)

                check_seeds(read(Body.tracing(built, take(self.arrays, 0)))[0])
            return trace(family)

        try:
            result, whole = with_fewest_integers(tried, [self.integers])
        except NEEDS_A_VALUE as error:
            raise TypeError(NOT_TRACEABLE) from error
        return result, self._replace(whole=whole)

    def problem(self, case: Any) -> Any:
        """What `build` makes of one row of the arrays."""
        (leaves, treedef), integers = jax.tree.flatten(case), {}
        for place in self.integers.difference(self.whole):
            integer, leaves[place] = leaves[place], leaves[place].astype(float)
            integers[id(leaves[place])] = integer
        problem = self.build(eqx.combine(treedef.unflatten(leaves), self.others))
        if not (integers and isinstance(problem, Problem)):
            return problem
        # A result reports its `args`, where an integer case should still be an integer.
        leaves, treedef = leaves_of(problem.args)
        if integers.keys().isdisjoint(map(id, leaves)):
            return problem
        args = treedef.unflatten([integers.get(id(leaf), leaf) for leaf in leaves])
        return eqx.tree_at(lambda it: it.args, problem, args)

    def problem_at(self, index: int) -> Any:
        return self.problem(jax.tree.map(lambda leaf: jnp.asarray(leaf[index]), self.arrays))

    def check_arithmetic(self, model_of: ModelOf) -> None:
        """Refuse cases that must stay JAX's integers, if `build` gives other values with Python's.

        Overflow shows first at the extremes, so the least and greatest of each are compared.
        """
        if not self.whole or has_tracer(self.arrays):
            return
        columns = jax.tree.leaves_with_path(self.arrays)
        whole = {jax.tree_util.keystr(columns[i][0]): columns[i][1] for i in sorted(self.whole)}
        for index in _extremes(whole.values()):
            if not self._computes_as_python(index, model_of):
                names = " or ".join(f"`cases{name}`" for name in whole)
                raise ValueError(
                    f"`build` needs {names} as an integer, as for an index, but also does "
                    f"arithmetic with it that overflows or wraps round in case {index}. There, "
                    "make it a float first, as in 10.0 ** -(1.0 * case)."
                )

    def warn_of_short_tables(self, model_of: ModelOf) -> None:
        """Check cases that set their own times. The longest horizon is likely at an extreme."""
        columns = [each for each in jax.tree.leaves(self.arrays) if not is_key(each)]
        for index in _extremes([each for each in columns if each.ndim == 1] or columns):
            with contextlib.suppress(ValueError):  # An invalid case gets its own status later.
                if warn_of_short_tables(model_of(self.problem_at(index), is_thorough=False)[0]):
                    return

    @property
    def integers(self) -> set[int]:
        """The places of the integer arrays whose values floats hold exactly."""
        most = 2 ** (jnp.finfo(float).nmant + 1)
        return {
            place
            for place, column in enumerate(jax.tree.leaves(self.arrays))
            if is_whole(column) and (has_tracer(column) or np.all(np.abs(1.0 * column) < most))
        }

    def _computes_as_python(self, index: int, model_of: ModelOf) -> bool:
        def in_python(leaf: Any) -> Any:
            if not is_whole(leaf):
                return leaf[index]
            return leaf[index].astype(object) if leaf.ndim > 1 else leaf[index].item()

        # If `build` fails on Python numbers, there is nothing to compare with.
        with untraced(), contextlib.suppress(TypeError, ValueError, AttributeError, IndexError):
            case = eqx.combine(jax.tree.map(in_python, self.arrays), self.others)
            problems = self.build(case), self.problem_at(index)
            pair = [_values_of(model_of(each, is_thorough=False)[0]) for each in problems]
            return np.allclose(*pair, rtol=by_precision(1e-9, 1e-4), atol=0, equal_nan=True)
        return True


def _extremes(columns: Iterable[np.ndarray]) -> list[int]:
    """The rows that hold the least or the greatest number of some column."""
    places = [(pick(c), c.shape) for c in columns if c.size for pick in (np.argmin, np.argmax)]
    return sorted({int(np.unravel_index(*each)[0]) for each in places})


def _values_of(model: Model) -> np.ndarray:
    """A model's numbers, and the values of its functions at one arbitrary point."""
    draw, values = np.random.default_rng(0), []
    args = model.arguments.fill(draw.uniform(size=model.free_count))  # type: ignore[arg-type]
    for part in jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Function)):
        if isinstance(part, Function) and part.written is not None:
            graph = part.written.graph
            point = [
                draw.uniform(size=t.shape) for t in graph.types[: graph.input_count - len(args)]
            ]
            part = part((*point, *args), SmoothingMode(as_written=True))
        values += [] if is_key(part) else [np.asarray(part).ravel()]
    return np.concatenate(values)
