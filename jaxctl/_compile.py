"""`jit`, with XLA told how much optimising each part of an eager solve is worth."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from ._arrays import is_traced

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def _is_supported(name: str, value: Any) -> bool:
    try:
        jax.jit(abs).lower(np.float32(1)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(level: int) -> dict[str, Any]:
    """Options for a top-level `jit`. On a CPU, the older emitters compile a third sooner."""
    if jax.default_backend() != "cpu":
        return {}
    level = 0 if jax.config.read("jax_disable_most_optimizations") else level
    wanted = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_prefer_vector_width": 512,
        "xla_backend_optimization_level": level,
    }
    return {name: value for name, value in wanted.items() if _is_supported(name, value)}


def _strong(leaf: Any) -> Any:
    """A weakly typed result would make the next stage compile a second time."""
    return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf


def _at_level(level: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        nested = eqx.filter_jit(function)  # JAX refuses options below the top level

        @functools.wraps(function)
        def strongly_typed(*args: P.args, **kwargs: P.kwargs) -> T:
            return jax.tree.map(_strong, function(*args, **kwargs))

        @functools.cache
        def top(options: tuple[tuple[str, Any], ...]) -> Callable[P, T]:
            settings: dict[str, Any] = {"compiler_options": dict(options)}
            return eqx.filter_jit(strongly_typed, **settings)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if is_traced(args, kwargs):
                return nested(*args, **kwargs)
            return top(tuple(compiler_options(level).items()))(*args, **kwargs)

        return call

    return decorate


# Level 0 compiles in half the time of level 1, and runs up to ten times slower. Level 2 adds
# vectorisation, which pays only over a population.
jit_glue = _at_level(0)
jit_loop = _at_level(1)
jit_population = _at_level(2)
