"""Refuse at once a solve that cannot fit in memory."""

import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp

from ..model._dynamic import DynamicModel
from ..model._feature import Use
from ._request import Request

# Copies of its main arrays that a stage holds at once, roughly.
_COPIES = 8
# Samples of the path constraints in each interval.
_SAMPLES = 5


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


def _limit() -> float:
    return float(os.environ.get("JAXCTL_MEMORY_LIMIT_GB", "0")) * 1e9 or _device_memory()


def _bytes(numbers: float) -> float:
    return _COPIES * numbers * jnp.dtype(jnp.result_type(float)).itemsize


def _newton_numbers(model: DynamicModel, intervals: int, node_rows: int) -> int:
    node = model.state_count + node_rows * model.control_count
    node += model.transition_size
    inputs = 2 * node + model.free_count + model.boundary.variable_count
    # Cases are coupled through a form over all their states, or else its factor if that is smaller.
    coupled = model.case_count * inputs * (model.case_count > 1)
    shared = coupled * min(coupled, intervals * node)
    return (
        model.case_count * intervals * inputs * (inputs + _SAMPLES * len(model.path_rows)) + shared
    )


def fits_in_memory(model: DynamicModel, intervals: int) -> bool:
    """Whether Newton steps on a default control of so many intervals fit in memory."""
    return _bytes(_newton_numbers(model, intervals, 2)) <= _limit()


def check_memory(request: Request) -> None:
    model, stages, control = request.model, request.stages, request.control
    member, newton = model.free_count, model.free_count**2
    if model.allows(Use.CONTROL_GRID):
        intervals = 64 + model.schedule.times.size if control is None else control.intervals
        member += intervals * (
            model.control_count + model.state_count + _SAMPLES * len(model.path_rows)
        )
        member *= model.case_count
        newton = _newton_numbers(model, intervals, 2 if control is None else control.node_rows)
    population = getattr(stages.explorer, "population", 32)
    needs = {
        "Use a smaller `population` or fewer intervals.": population * member,
        "Use fewer intervals or variables.": newton * stages.ends_with_newton,
        "Lower `max_steps`.": max(getattr(each, "max_steps", 0) for each in stages[:2]),
    }
    remedy = max(needs, key=needs.__getitem__)
    if _bytes(needs[remedy]) > _limit():
        raise ValueError(
            f"This solve needs about {_bytes(needs[remedy]) / 1e9:,.1f} GB of memory, but the "
            f"limit is {_limit() / 1e9:,.1f} GB. {remedy} JAXCTL_MEMORY_LIMIT_GB overrides it."
        )
