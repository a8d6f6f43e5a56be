"""JAX's tracers, and the traces that they belong to."""

import contextlib
import importlib
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.core import Tracer


def optional(module: str, name: str) -> Any:
    """An attribute of a module, or None if this JAX lacks it."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None


_eval_context = optional("jax.core", "eval_context")
_trace_state = optional("jax.extend.core", "get_opaque_trace_state")


def untraced() -> contextlib.AbstractContextManager[Any]:
    """A context in which known numbers are computed at once, even under `jit`."""
    return (_eval_context or jax.ensure_compile_time_eval)()


def _top_level_state() -> Any:
    try:
        with _eval_context():
            state = _trace_state()
            seen = []
            jax.eval_shape(lambda: seen.append(_trace_state() == state))
            return state if seen == [False] and _trace_state() == state else None
    except Exception:
        return None


_TOP_LEVEL = _top_level_state()


def is_top_level() -> bool:
    """True only if no JAX transformation is in progress. If False, callers look for tracers."""
    return _TOP_LEVEL is not None and _trace_state() == _TOP_LEVEL


_reopening = threading.RLock()


@contextlib.contextmanager
def reopened(tracers: Iterable[Any]) -> Iterator[None]:
    """Let code read values of the finished traces to which these tracers belong.

    JAX traces a custom derivative only when it needs it. By then, the values that the rule closes
    over have expired. If they cannot be reopened, reading one raises `UnexpectedTracerError`.
    """
    with _reopening:
        traces = [getattr(each, "_trace", None) for each in tracers]
        finished: list[Any] = [each for each in traces if getattr(each, "_invalidated", False)]
        try:
            for trace in finished:
                trace._invalidated = False
            yield
        finally:
            for trace in finished:
                trace._invalidated = True


def variable_of(tracer: Any) -> Any:
    """The variable that stands for a tracer in the jaxpr of its trace, or None if unknown."""
    return getattr(tracer, "val", None)


def literal_of(value: Any) -> Any:
    """The constant behind a tracer that was made from a plain scalar, or else `value` itself."""
    number = getattr(variable_of(value), "val", None) if isinstance(value, Tracer) else None
    is_plain = isinstance(number, float | np.ndarray | np.generic) and not np.shape(value)
    return np.asarray(number) if is_plain else value
