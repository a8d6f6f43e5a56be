"""The cores and devices over which work is spread."""

import os

import jax
from jax.sharding import AxisType, Mesh

AXIS = "jaxctl"


def local_mesh() -> Mesh:
    """All of this process's devices, along one axis."""
    return Mesh(jax.local_devices(), (AXIS,), axis_types=(AxisType.Auto,))


def core_count() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
