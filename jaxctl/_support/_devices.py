"""The cores and devices over which work is spread."""

import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, Mesh

P = ParamSpec("P")
T = TypeVar("T")

AXIS = "jaxctl"
# It is read once, since JAX keeps the traces that depend on it.
_IS_FORCED = os.environ.get("JAXCTL_ACCELERATOR") == "1"


def is_accelerator() -> bool:
    """Whether to take the path for a GPU, which `JAXCTL_ACCELERATOR=1` forces on a CPU."""
    return _IS_FORCED or jax.default_backend() != "cpu"


def in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """By default a GPU rounds the factors of a 32-bit matrix product to three digits."""

    @functools.wraps(function)
    def precise(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return precise


def local_mesh() -> Mesh:
    """All of this process's devices, along one axis."""
    return Mesh(jax.local_devices(), (AXIS,), axis_types=(AxisType.Auto,))


def core_count() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
