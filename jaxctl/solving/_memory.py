"""Refuse at once a solve that cannot fit in memory."""

import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp

from ..controls._classes import PiecewiseConstant
from ..methods.gradient._interior_point import InteriorPoint
from ..problems._models import DynamicModel, PeriodicModel
from ._plan import Request

# Copies of its main arrays that a stage holds at once, roughly.
_COPIES = 8


@functools.cache
def _device_memory() -> float:
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return float("inf")
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    allowed = container.read_text().strip() if container.exists() else ""
    return min(installed, int(allowed)) if allowed.isdigit() else installed


def check_memory(request: Request) -> None:
    model, (explorer, refiner, *_) = request.model, request.stages
    variables, trajectory, newton = model.free_count, 0, model.free_count**2
    if isinstance(model, DynamicModel):
        control = request.control or PiecewiseConstant(64)
        variables += control.value_count * model.control_count
        trajectory = control.intervals * (model.state_count + 5 * len(model.path_labels))
        node = model.state_count + control.node_rows * model.control_count
        if isinstance(model, PeriodicModel) and model.max_multiplier is not None:
            node += model.state_count**2
        newton = (
            control.intervals
            * (2 * node + model.free_count + model.state_count * model.is_periodic) ** 2
        )
    needs = {
        "Use a smaller `population` or fewer intervals.": getattr(explorer, "population", 32)
        * (variables + trajectory),
        "Use fewer intervals or variables.": newton * isinstance(refiner, InteriorPoint),
        "Lower `max_steps`.": max(getattr(each, "max_steps", 0) for each in (explorer, refiner)),
    }
    remedy = max(needs, key=needs.__getitem__)
    needed = _COPIES * needs[remedy] * jnp.dtype(jnp.result_type(float)).itemsize
    limit = float(os.environ.get("JAXCTL_MEMORY_LIMIT_GB", "0")) * 1e9 or _device_memory()
    if needed > limit:
        raise ValueError(
            f"This solve needs about {needed / 1e9:,.1f} GB of memory, but the limit is "
            f"{limit / 1e9:,.1f} GB. {remedy} JAXCTL_MEMORY_LIMIT_GB overrides the limit."
        )
