"""Read XLA's settings, and serialise executables. Where that fails, stages are recompiled."""

import contextlib
import copyreg
import functools
import io
import pickle
import re
import threading
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._tracers import optional, untraced

_SERIALISER = "jax.experimental.serialize_executable"


@functools.cache
def accepted(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """The compiler options that this XLA knows. One unknown option would fail the whole call."""
    try:
        with untraced():
            _trivial().compile(dict(options))
    except Exception:
        parts = [accepted((each,)) for each in options] if len(options) > 1 else []
        return {name: value for part in parts for name, value in part.items()}
    return dict(options)


@functools.cache
def _trivial() -> Any:
    return jax.jit(lambda: ()).lower()


@functools.cache
def xla_settings() -> bytes | None:
    """XLA's flags as it read them when it started, whatever `XLA_FLAGS` has become since."""
    try:
        jax.devices()
        options = optional("jax.extend.backend", "get_compile_options")(1, 1)
        return bytes(options.SerializeAsString())
    except Exception:
        return None


def gathered(array: np.ndarray) -> np.ndarray:
    """Every process's array, stacked. Only a sweep over several processes imports this."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array))


_threads = threading.local()


def _note_cache_hit(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        getattr(_threads, "hits", []).append(event)


jax.monitoring.register_event_listener(_note_cache_hit)


@contextlib.contextmanager
def hits_of_jax_cache() -> Iterator[list[str]]:
    """Record this thread's hits in JAX's own disk cache.

    An executable that was loaded from there is incomplete if it is serialised again.
    """
    _threads.hits = []
    try:
        yield _threads.hits
    finally:
        del _threads.hits


class _Empty(eqx.Module):
    pass


@functools.cache
def _equinox_sentinels() -> list[Any]:
    """The sentinels in a Module's pytree structure, which Equinox compares by identity."""
    data = (jax.tree.structure(_Empty()).node_data() or (None, ()))[1]
    parts = data if isinstance(data, tuple) else ()
    return [part for part in parts if type(part).__module__.startswith("equinox")]


class _Pickler(pickle.Pickler):
    """Keeps the identity of Equinox's sentinels, which a copy would lose."""

    def persistent_id(self, obj: Any) -> int | None:
        return next((i for i, sentinel in enumerate(_equinox_sentinels()) if sentinel is obj), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> Any:
        return _equinox_sentinels()[pid]


# JAX 0.12 compares this sentinel by identity too, but its own pickler would copy it. No `scan` or
# `cond` would then take a loaded executable's results. A name is pickled as a reference.
if (_layout := optional("jax._src.layout", "AutoLayout")) is not None:
    copyreg.pickle(type(_layout), lambda _: "AutoLayout")


def uses_lapack(lowered: Any) -> bool:
    """A GPU's "hybrid" calls, such as `cuhybrid_eig_real`, run LAPACK on the host."""
    return re.search(r"@(lapack|\w*hybrid)_", lowered.as_text()) is not None


def serialised(compiled: Any, form: Any, needs_lapack: bool) -> bytes | None:
    """An executable with the form of its result, or None if it cannot be saved."""
    content = io.BytesIO()
    try:
        _Pickler(content).dump((form, needs_lapack, optional(_SERIALISER, "serialize")(compiled)))
    except Exception:
        return None
    return content.getvalue()


def deserialised(content: bytes) -> tuple[Any, Any] | None:
    """The executable and the form, or None if they cannot be loaded."""
    try:
        form, needs_lapack, code = _Unpickler(io.BytesIO(content)).load()
        # JAX registers LAPACK only when it lowers such a call. Without that, loaded code crashes.
        if needs_lapack:
            jax.jit(jax.numpy.linalg.eigvals).lower(np.ones((1, 1), np.float32))
        load = optional(_SERIALISER, "deserialize_and_load")
        return load(*code, execution_devices=jax.local_devices()[:1]), form
    except Exception:
        return None
