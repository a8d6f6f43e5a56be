"""Put a Solution or a Signal of one problem in the order of another's names."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..controls._signal import Signal
from ..model._static import StaticModel
from ..problems._arguments import Structure
from ..results._solution import Solution


def by_name(keyword: str, given: Any, model: Any, structure: Structure | None) -> Any:
    """A Solution, or a control's Signal, laid out as the problem is. Anything else stays as it is.

    With no `structure`, the Solution's `args` are taken to be in order already.
    """
    if isinstance(given, Signal):
        return given._laid_out(model.control_layout, keyword)
    if not isinstance(given, Solution):
        return given
    _check_sizes(keyword, given, model)
    given = given if structure is None else with_args_by_name(given, structure)
    if given.control is None or given.state is None:
        return given
    return dataclasses.replace(
        given,
        control=given.control._laid_out(model.control_layout, keyword),
        state=given.state._laid_out(model.state_layout, keyword),
    )


def with_args_by_name(solution: Solution, structure: Structure) -> Solution:
    """Reorder the Solution's `args`. A missing entry is empty, so guesses no `Free` value."""
    own, wanted = _paths_of(solution._structure), _paths_of(structure)
    if own == wanted or not (_has_names(own) and _has_names(wanted)):
        return solution
    numbers = dict(zip(own, solution._numbers, strict=True))
    nothing = np.zeros((*solution.violation.shape, 0))
    picked = tuple(numbers.get(path, nothing) for path in wanted)
    return dataclasses.replace(solution, _numbers=picked, _structure=structure)


def _paths_of(structure: Structure) -> list[tuple[str, ...]]:
    """The keys, field names and indices that lead to each number. A file keeps no more."""
    marked = structure.treedef.unflatten([leaf is None for leaf in structure.fixed])
    return [
        tuple(jax.tree_util.keystr((key,), simple=True) for key in path)
        for path, is_number in jax.tree.leaves_with_path(marked)
        if is_number
    ]


def _has_names(paths: list[tuple[str, ...]]) -> bool:
    return any(not key.isdigit() for path in paths for key in path)


def _check_sizes(keyword: str, solution: Solution, model: Any) -> None:
    if isinstance(model, StaticModel):
        found = None if solution.x is None else solution.x.shape[-1:]
        needed, what = (model.variable_count,), "x of shape"
    else:
        found = tuple(signal and _width_of(signal) for signal in (solution.control, solution.state))
        needed, what = (model.control_layout.size, model.state_layout.size), "(controls, states)"
    if found != needed:
        raise ValueError(
            f"`{keyword}` is a Solution with {what} {found}, but the problem has {needed}."
        )


def _width_of(signal: Signal) -> int:
    return signal.coefficients.shape[-1] if signal._layout is None else sum(signal._layout.sizes)
