"""Stages: functions that are compiled apart, keyed on what they compute, and kept on disk.

A *kernel* contains the user's functions. *Algebra* sees only their signatures, so it is compiled
once for all models of the same shape. Under a JAX transformation both are plain `jit` calls.
"""

import contextlib
import contextvars
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._internals._tracers import Tracer, is_top_level
from .._support._arrays import has_tracer, on_host
from .._support._devices import in_full_precision, is_accelerator
from ._digest import Unportable, digest
from ._executables import Executable, obtain
from ._parts import Form, Held, Parts, Passed, functions_in, parts_of, remember, shared_out, split
from ._stopping import is_abandoned, is_stopping, timed_as_compiling

P = ParamSpec("P")
T = TypeVar("T")

# XLA's optimisation levels. The first compiles in half the time of the second, and runs up to ten
# times slower. The third adds vectorisation.
ONCE, LOOP, WIDE = range(3)
# Executables hold memory maps, of which a process may have only so many.
_MOST_KEPT = 64


def is_traced(*trees: Any) -> bool:
    """Whether we are under `jit`, or any leaf is under `vmap` or `grad`."""
    if is_top_level():
        return False
    return has_tracer(trees) or isinstance(jax.lax.iota(np.int32, 1), Tracer)


_precompiling = contextvars.ContextVar("precompiling", default=False)
_pending: contextvars.ContextVar[list[Callable[[], Any]] | None] = contextvars.ContextVar(
    "pending", default=None
)


def is_precompiling() -> bool:
    return _precompiling.get()


def with_precompilation(pipeline: Callable[[], T]) -> T:
    """Run `pipeline`. At the first stage that must be compiled, precompile all of them.

    That is a dry run: each loop runs once, and each stage returns zeros but starts to compile. So
    later stages compile in other threads while earlier ones are traced and run.
    """
    token = _pending.set([pipeline])
    try:
        with np.errstate(all="ignore"):  # NumPy then treats NaN and infinity as JAX does
            return pipeline()
    finally:
        _pending.reset(token)


@contextlib.contextmanager
def outside_precompilation() -> Iterator[None]:
    """Run stages even in precompilation, because their results decide what else to compile."""
    token = _precompiling.set(False)
    try:
        yield
    finally:
        _precompiling.reset(token)


def _precompile() -> None:
    waiting = _pending.get()
    if waiting:
        token = _precompiling.set(True)
        try:
            with contextlib.suppress(Exception):  # the real run raises whatever is a real error
                waiting.pop()()
        finally:
            _precompiling.reset(token)


def _check_needed() -> None:
    """A solve that has been stopped compiles no more than its result takes."""
    if is_precompiling() and is_stopping():
        raise TimeoutError("Precompilation is cut short.")
    if is_abandoned():
        raise KeyboardInterrupt


class _Stage:
    def __init__(self, function: Callable[..., Any], is_kernel: bool, level: int, to_host: bool):
        self._function, self._is_kernel = function, is_kernel
        self._level, self._to_host = level, to_host
        self._precise = in_full_precision(function)
        self._nested = eqx.filter_jit(self._precise)
        self._executables: OrderedDict[Any, Executable] = OrderedDict()
        self._lock = threading.RLock()

    def __call__(self, *arguments: Any) -> Any:
        if is_traced(arguments) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._nested(*arguments)
        parts = [parts_of(argument, self._is_kernel) for argument in arguments]
        arrays = [array for part in parts for array in part.arrays]
        key = (_setting(arrays), *[part.form for part in parts])
        (forms, is_tuple), code = self._executables.get(key) or self._prepared(key, arrays)
        if is_precompiling():
            flat = [np.zeros(*each) for form in forms for each in form.types]
        else:
            if not code.done():
                with timed_as_compiling():
                    _precompile()
                    _check_needed()
                    code.result()
            flat = code.result()(*arrays)
        functions, results = [function for part in parts for function in part.functions], []
        for form, own in shared_out(forms, on_host(flat) if self._to_host else flat):
            results.append(form.filled(own, functions))
            if not (self._to_host or form.passes_code):
                remember(results[-1], Parts(form, own))
        return tuple(results) if is_tuple else results[0]

    def _prepared(self, key: Any, arrays: list[Any]) -> Executable:
        _check_needed()
        with timed_as_compiling(), self._lock:
            if key not in self._executables:
                level = ONCE if jax.config.read("jax_disable_most_optimizations") else self._level
                lower = functools.partial(self._lowered, key[1:], arrays)
                self._executables[key] = obtain(lower, level, self._digest(key))
                if len(self._executables) > _MOST_KEPT:
                    self._executables.popitem(last=False)
            return self._executables[key]

    def _digest(self, key: Any) -> str | None:
        (*setting, device, placements), *arguments = key
        if device is not None or placements:
            return None
        with contextlib.suppress(Unportable):
            return digest(self._function, setting, arguments)

    def _lowered(self, forms: list[Form], arrays: list[Any]) -> tuple[Any, Any]:
        """The lowered stage, the forms of its results, and whether those make a tuple."""
        found = []

        def flat(*arrays: Any) -> list[Any]:
            # A weakly typed number would change the types inside, and the key does not hold that.
            given = [jax.lax.convert_element_type(a, a.dtype) if a.weak_type else a for a in arrays]
            arguments = [form.filled(own) for form, own in shared_out(forms, given)]
            held = functions_in([each for each in arguments if isinstance(each, Held)])
            passed = {id(function): Passed(place) for place, function in enumerate(held)}
            result, results = self._precise(*arguments), []
            for each in result if type(result) is tuple else [result]:
                leaves, treedef = jax.tree.flatten(each, is_leaf=lambda node: id(node) in passed)
                results.append(split([passed.get(id(leaf), leaf) for leaf in leaves], treedef))
            found.append(([each.form for each in results], type(result) is tuple))
            return [array for each in results for array in each.arrays]

        flat.__name__ = self._function.__name__
        return jax.jit(flat).lower(*arrays), found[0]


def _setting(arrays: list[Any]) -> tuple[Any, ...]:
    """What else decides the executable. Where arrays lie matters only with several devices."""
    config: Any = jax.config
    placed = enumerate(arrays) if _has_many() else ()
    return (
        jax.default_backend(),
        is_accelerator(),
        config.jax_enable_x64,
        config.read("jax_disable_most_optimizations"),
        config.jax_default_device,
        tuple((i, each.sharding) for i, each in placed if getattr(each, "committed", False)),
    )


@functools.cache
def _has_many() -> bool:
    return jax.local_device_count() > 1


def _decorator(is_kernel: bool) -> Any:
    def with_settings(
        level: int, to_host: bool = True
    ) -> Callable[[Callable[P, T]], Callable[P, T]]:
        """Unless `to_host` is false, as it is in tight loops, results are NumPy's arrays."""
        return lambda function: functools.wraps(function)(
            _Stage(function, is_kernel, level, to_host)
        )  # type: ignore[return-value]

    return with_settings


kernel, algebra = _decorator(True), _decorator(False)
