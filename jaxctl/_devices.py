"""The mesh over which cases or members are sharded."""

import jax
from jax.sharding import AxisType, Mesh

AXIS = "jaxctl"


def local_mesh() -> Mesh:
    """All of this process's devices, along one axis."""
    return Mesh(jax.local_devices(), (AXIS,), axis_types=(AxisType.Auto,))
