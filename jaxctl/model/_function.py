"""A traced user function, which can be evaluated as it is written or as the search needs it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._internals._jaxprs import Body
from .._support._arrays import Vector, frozen, joined
from .._support._fallback import or_do_without
from ..compiling._parts import UserCode
from ..tracing._code import Code, RuntimeNumbers, enclose, evaluate, for_search
from ..tracing._reading import read
from ..tracing._terms import hides_terms
from ..tracing.bounds._intervals import Interval
from ..tracing.nonsmooth._dependence import Source
from ..tracing.nonsmooth._roles import Roles

Functions = tuple["Function", ...]
Inputs = Sequence[Any]


class Counts(NamedTuple):
    """How many radicands, smoothed kinks, and switches of each role a function has.

    `operations` and `branches` estimate its cost, and decide how it is best differentiated.
    """

    radicands: int
    kinks: int
    scheduled: int
    events: int
    timed: int
    watched: int
    operations: int = 0
    branches: int = 0

    @property
    def jumps(self) -> int:
        """See `Roles.jumps`."""
        return self.events


class SmoothingMode(eqx.Module):
    """How to evaluate functions. Verification evaluates them `as_written`.

    The search gives roots a finite slope at zero, extends them below it, and smooths kinks over
    `widths` if there are any. With `is_rewritten` as well as `as_written`, the search's graph is
    evaluated without those changes. That graph may be hundreds of times shorter, which suits code
    that takes many values and derivatives only to size a tolerance.
    """

    as_written: bool = eqx.field(static=True)
    widths: Vector | None = None
    is_rewritten: bool = eqx.field(static=True, default=False)


class Function(UserCode):
    """A function that returns a vector of `size` numbers.

    `written` is the user's own computation, and `code` is the search's rewriting of it. Its kinks
    start at `first_kink` in `SmoothingMode.widths`. With `held_modes`, its jumps stay on those
    branches.
    """

    numbers: RuntimeNumbers | None
    written_numbers: RuntimeNumbers | None
    code: Code | None = eqx.field(static=True)
    written: Code | None = eqx.field(static=True)
    name: str = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    counts: Counts = eqx.field(static=True)
    first_kink: int = eqx.field(static=True)
    held_modes: Any = None

    @classmethod
    def of(
        cls,
        body: Body,
        sources: Sequence[Source],
        known: Sequence[Any] | None,
        name: str,
        labels: Sequence[str],
        first_kink: int,
    ) -> "Function":
        """Build it from a jaxpr. `known` has a NumPy array for each input whose value is known.

        With no `known`, the function is only to be checked, and is not rewritten for a search.
        """
        graph, runtime = read(body)
        written, written_numbers = Code.of(graph, runtime, Roles())
        code, numbers = written, written_numbers
        if known is not None:
            with or_do_without(f"the kinks and jumps of `{name}`"):
                code, numbers = for_search(graph, runtime, sources, known)
        counts = Counts(
            code.count("guarded") + code.count("sometimes_guarded"),
            *map(code.count, ("rounded", "scheduled", "events", "timed", "watched")),
            operations=code.work,
            branches=code.branches,
        )
        return cls(numbers, written_numbers, code, written, name, (*labels,), counts, first_kink)

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def has_signals(self) -> bool:
        return self.code is not None and bool(self.code.roles.signals)

    def signature(self) -> "Function":
        counts = self.counts._replace(operations=0, branches=0)
        return Function(None, None, None, None, self.name, self.labels, counts, self.first_kink)

    def reads(self, slot: int) -> bool:
        assert self.code is not None
        graph = self.code.graph
        return slot in graph.outputs or any(slot in each.inputs for each in graph.operations)

    def reads_controls(self, columns: Sequence[int]) -> bool:
        """Whether a function of `(t, x, u)` may read any of these controls."""
        assert self.written is not None
        return not self.written.graph.entries_read(2).isdisjoint(columns)

    def __call__(
        self, inputs: Sequence[Any], smoothing: SmoothingMode, events: Any = None
    ) -> Vector:
        """The value. Given the modes of its `events`, it stays on those branches."""
        return self._get("value", inputs, smoothing, self.held_modes if events is None else events)

    def with_finite_slopes(self, inputs: Sequence[Any], smoothing: SmoothingMode) -> Vector:
        """The value, with the search's derivatives if the function takes roots.

        As written, the infinite slope of a root at zero makes every derivative with respect to `x`
        NaN.
        """
        assert self.code is not None
        value = self(inputs, smoothing)
        if not (smoothing.as_written and self.code.roles.roots):
            return value
        searched = self(inputs, SmoothingMode(as_written=False))
        return frozen(value) + (searched - frozen(searched))

    def held_at(self, inputs: Sequence[Any], smoothing: SmoothingMode) -> "Function":
        return dataclasses.replace(self, held_modes=self.modes("events", inputs, smoothing))

    def terms(self, inputs: Sequence[Any], smoothing: SmoothingMode) -> Vector:
        """The size of the state-dependent terms in each value, even if they cancel."""
        return self._get("terms", inputs, smoothing, self.held_modes)

    @property
    def hides_terms(self) -> bool:
        assert self.written is not None
        return hides_terms(self.written.graph)

    def radicands(self, inputs: Sequence[Any], smoothing: SmoothingMode) -> Vector:
        """The arguments of its roots. The function is defined only where none is negative."""
        return self._get("radicands", inputs, smoothing) if self.counts.radicands else jnp.zeros(0)

    def kinks(self, inputs: Sequence[Any], smoothing: SmoothingMode) -> Vector:
        """The quantities that set the units of each smoothed kink's width."""
        return self._get("kinks", inputs, smoothing) if self.counts.kinks else jnp.zeros(0)

    def modes(self, role: str, inputs: Sequence[Any], smoothing: SmoothingMode) -> Vector:
        if not getattr(self.counts, role):
            return jnp.zeros(0)
        return self._get("modes", inputs, smoothing, None, role)

    def margins(
        self, role: str, inputs: Sequence[Any], smoothing: SmoothingMode, modes: Vector
    ) -> Vector:
        """Two margins for each of `modes`, which are non-negative while that mode holds."""
        if not getattr(self.counts, role):
            return jnp.zeros(0)
        return self._get("margins", inputs, smoothing, modes, role)

    def interval(self, inputs: Sequence[Any]) -> Interval:
        """The Interval of a function of `(t, x, u)`, at one of the SAMPLES."""
        assert self.code is not None and self.numbers is not None
        with or_do_without(f"bounds on `{self.name}` between its samples"):
            slots = enclose(self.code, self.numbers, inputs[:3], inputs[3:])
            return slots(self.code.graph.outputs[0])
        return Interval.exact(jnp.zeros(self.size))

    def _get(
        self,
        what: str,
        inputs: Sequence[Any],
        smoothing: SmoothingMode,
        modes: Any = None,
        role: str = "events",
    ) -> Vector:
        assert self.code is not None, "algebra may not call a user's function"
        widths = smoothing.widths
        if widths is not None:
            widths = widths[self.first_kink :][: self.counts.kinks] if self.counts.kinks else None
        modes = modes if getattr(self.counts, role) else None
        code, numbers = self.code, self.numbers
        is_plain = what in ("value", "terms") and modes is None
        if smoothing.as_written and not smoothing.is_rewritten and is_plain:
            code, numbers = self.written, self.written_numbers
        return evaluate(code, what, role, smoothing.as_written, numbers, inputs, widths, modes)


def call_all(
    functions: Sequence[Function], inputs: Sequence[Any], smoothing: SmoothingMode
) -> Vector:
    """The functions' outputs, end to end."""
    return joined(*(function(inputs, smoothing) for function in functions))


def labels_of(functions: Sequence[Function]) -> list[str]:
    return [label for function in functions for label in function.labels]


def size_of(functions: Sequence[Function]) -> int:
    return sum(function.size for function in functions)


def count_of(kind: str, functions: Sequence[Function]) -> int:
    return sum(getattr(function.counts, kind) for function in functions)
