"""Get one stage's executable: from the disk if it is there, and else from XLA in a thread."""

import contextlib
import contextvars
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from .._internals import _runtime
from .._support._devices import core_count
from . import _store
from ._stopping import is_stopping

_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile a third sooner
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,  # stages compile side by side already
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it makes two kernels of each sum
    # YNNPACK speeds up large matrix products, but makes small sums several times slower.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


class Compilation:
    """Code that a pool compiles in turn. Whoever needs it before its turn compiles it at once."""

    def __init__(self, make: Callable[[], Any] | None, code: Any = None):
        self._make, self._code, self._lock = make, code, threading.Lock()

    def done(self) -> bool:
        return self._make is None

    def result(self) -> Any:
        with self._lock:
            if self._make is not None:
                self._code, self._make = self._make(), None
        return self._code

    def in_turn(self) -> None:
        """A solve that has been stopped leaves the cores to what its result needs."""
        if not (is_stopping() or self._lock.locked()):
            self.result()


class Executable(NamedTuple):
    """The form of a stage's result is known at once; the code may still be on its way."""

    form: Any
    code: Compilation


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), "jaxctl-compile")


def compiler_options(level: int) -> dict[str, Any]:
    """The options that this XLA takes, at an optimisation level."""
    if jax.default_backend() != "cpu":
        return {}
    return _runtime.accepted((*_CPU_OPTIONS.items(), ("xla_backend_optimization_level", level)))


def obtain(lower: Callable[[], tuple[Any, Any]], level: int, digest: str | None) -> Executable:
    """`lower` gives the lowered stage and its result's form. With no `digest`, skip the disk."""
    entry = None if digest is None else _store.entry_for(digest)
    content = None if entry is None else _store.read(*entry)
    stored = None if content is None else _runtime.deserialised(content)
    if stored is not None:
        return Executable(stored[1], Compilation(None, stored[0]))
    with _without_collection():
        lowered, form = lower()
    options, needs_lapack = compiler_options(level), bool(entry) and _runtime.uses_lapack(lowered)

    def compile_and_store() -> Any:
        with _runtime.hits_of_jax_cache() as hits:
            compiled = lowered.compile(options)
        if entry and not hits and (content := _runtime.serialised(compiled, form, needs_lapack)):
            _store.write(*entry, content)
        return compiled

    compilation = Compilation(compile_and_store)
    _pool().submit(contextvars.copy_context().run, compilation.in_turn)
    return Executable(form, compilation)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes objects by the million and few cycles, so collecting them is time lost."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
