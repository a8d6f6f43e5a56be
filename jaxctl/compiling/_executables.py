"""Get one stage's executable: from the disk if it is there, and else from XLA in a thread."""

import contextlib
import functools
import gc
import io
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from .._devices import core_count
from . import _internals, _store


class Executable(NamedTuple):
    """The form of a stage's result is known at once; the code may still be on its way."""

    form: Any
    code: Future


class _Pickler(pickle.Pickler):
    """Keeps the identity of Equinox's marks, which a copy would lose."""

    def persistent_id(self, obj: Any) -> int | None:
        return next((i for i, mark in enumerate(_internals.equinox_marks()) if mark is obj), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> Any:
        return _internals.equinox_marks()[pid]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), "jaxctl-compile")


def compiler_options(level: int) -> dict[str, Any]:
    """Options for XLA at an optimisation level. The older CPU emitters compile a third sooner."""
    if jax.default_backend() != "cpu":
        return {}
    return {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_parallel_codegen_split_count": 1,  # stages compile side by side already
        "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it makes two kernels of each sum
        "xla_backend_optimization_level": level,
    }


def obtain(lower: Callable[[], tuple[Any, Any]], level: int, digest: str | None) -> Executable:
    """`lower` gives the lowered stage and its result's form. With no `digest`, skip the disk."""
    directory = None if digest is None else _store.folder()
    key = "" if digest is None or directory is None else _store.key_of(digest)
    stored = None if directory is None else _loaded(directory, key)
    if stored is not None:
        return stored
    with _without_collection():
        lowered, form = lower()
    uses_lapack = directory is not None and "lapack_" in lowered.as_text()

    def compile_and_store() -> Any:
        with _internals.hits_of_jax_cache() as hits:
            try:
                compiled = lowered.compile(compiler_options(level))
            except jax.errors.JaxRuntimeError:  # another XLA may not know an option
                compiled = lowered.compile()
        if directory is not None and not hits:
            with contextlib.suppress(Exception):  # not every executable can be serialised
                code, content = serialize_executable.serialize(compiled), io.BytesIO()
                _Pickler(content).dump((form, uses_lapack, code))
                _store.write(directory, key, content.getvalue())
        return compiled

    return Executable(form, _pool().submit(compile_and_store))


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


def _loaded(directory: Path, key: str) -> Executable | None:
    content = _store.read(directory, key)
    if content is None:
        return None
    try:
        form, uses_lapack, code = _Unpickler(io.BytesIO(content)).load()
        if uses_lapack:
            _internals.prepare_lapack()
        ready = Future()
        ready.set_result(
            serialize_executable.deserialize_and_load(
                *code, execution_devices=jax.local_devices()[:1]
            )
        )
    except Exception:
        return None
    return Executable(form, ready)
