"""Worker threads that inherit their caller's JAX settings."""

import contextlib
import contextvars
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax


class Workers(ThreadPoolExecutor):
    """A pool whose tasks get the context variables and JAX settings of the thread that made it.

    Settings made by `with jax.enable_x64():` and the like belong to one thread. If a setting cannot
    be made again in a worker, the task runs at once in the caller's thread.
    """

    def __init__(self, count: int):
        super().__init__(count, "jaxctl")
        self._settings: list[tuple[Any, Any]] = [
            (getattr(jax, name.removeprefix("jax_"), None), value)
            for name, value in _local_settings().items()
        ]

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future:  # type: ignore[override]
        context = contextvars.copy_context()
        if not all(callable(setter) for setter, _ in self._settings):
            done = Future()
            done.set_result(function(*arguments))
            return done

        def task() -> Any:
            with contextlib.ExitStack() as stack:
                for setter, value in self._settings:
                    stack.enter_context(setter(value))
                return context.run(function, *arguments)

        return super().submit(task)


def _local_settings() -> dict[str, Any]:
    """JAX's settings that differ between this thread and a new one."""
    with ThreadPoolExecutor(1) as fresh:
        shared = fresh.submit(lambda: jax.config.values).result()
    return {name: value for name, value in jax.config.values.items() if shared[name] != value}
