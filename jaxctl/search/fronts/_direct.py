"""Finish a front on the search's own Program, as every method but InteriorPoint does."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._support._arrays import by_precision
from ...controls._classes import PiecewiseLinear
from ...methods._driver import run
from ...methods._members import Members
from ...methods._method import Method
from ...model._feature import Use
from ...refine._refiner import Refiner
from ...refine._thresholds import THRESHOLDS
from ...request._request import Request, Stages
from ...transcription._program import Program
from .._direct import checked, remedies, repaired
from .._setup import refiner_for, search_program
from ._archive import Archive, Found, extent
from ._batch import over_points
from ._spacing import Indices, Points, dominated, farthest_first
from ._transdimensional import carried_members

# These grids approximate function space. Each can represent every control of the one before it.
GRIDS = (48, 96, 192, 384)
# Costs have settled when a finer grid moves none by more than this share of its size.
_SETTLED = 1e-3


def best_members(members: Members, matrix: Points, count: int, spare: bool) -> Indices:
    """Up to `count` spread, non-dominated members; with `spare`, the next best make up the rest."""
    violation, costs = np.asarray(members.violation), np.asarray(members.objectives, float)
    by_violation = np.argsort(violation, kind="stable")
    feasible = np.flatnonzero(violation == 0)
    if not feasible.size:
        return by_violation[: count if spare else 1]
    scores = costs[feasible] @ matrix.T
    kept = ~dominated(scores, scores)
    places = costs[feasible[kept]] / extent(costs[feasible[kept]], 1.0)
    chosen = feasible[kept][farthest_first(places, count, np.argmin(scores[kept], axis=0))]
    others = by_violation[~np.isin(by_violation, chosen) & np.isfinite(violation[by_violation])]
    return np.append(chosen, others)[:count] if spare else chosen


class Finish:
    """Refines members with the request's local method, if it has one, and verifies them."""

    def __init__(
        self, request: Request, program: Any, members: Members, report: Callable[[int], Any]
    ):
        self._request, self._report = request, report
        self._program, self._members = program, members
        self.evaluations = 0

    def refine(self) -> None:
        request = self._request
        self._descend(self._program, self._members)
        if request.control is not None or not request.model.allows(Use.CONTROL_GRID):
            return
        for intervals in GRIDS[1:]:
            before = self._members
            finer = search_program(dataclasses.replace(request, control=PiecewiseLinear(intervals)))
            self._descend(finer, carried_members(self._program, finer, before))
            both = before.feasible & self._members.feasible
            old, new = before.objectives[both], self._members.objectives[both]
            if np.all(np.abs(new - old) <= _SETTLED * np.max(np.abs(old), axis=0, initial=0.0)):
                return
        warnings.warn(
            f"The costs had not settled on the finest grid, of {GRIDS[-1]} intervals. Give the "
            "local method more steps, or pass `control` to choose a grid.",
            stacklevel=4,
        )

    def verify(self, matrix: Points, may_retry: bool) -> Archive:
        """Add integration steps or path margins until the check confirms the search."""
        stages = self._request.stages
        request = dataclasses.replace(self._request, stages=Stages(stages.explorer, None, 0))
        for retries in range(THRESHOLDS.most_retries * may_retry, -1, -1):
            refiner = refiner_for(request, self._program, is_batched=False)[0]
            shared, may_batch = (refiner, self._program), refiner.may_batch_checks
            found, (margins, is_coarse) = over_points(_check, shared, self._members, may_batch)
            failed = found.fields["status"] == "too_coarse"
            if not (retries and failed.any() and (is_coarse[failed].any() or stages.refiner)):
                break
            program = repaired(self._program, margins[failed].max(axis=0), is_coarse[failed].any())
            self._descend(program, self._members)
        archive = Archive(matrix, extent(found.fields["cost"], 1.0))  # type: ignore[possibly-unbound]
        archive.add(found)  # type: ignore[possibly-unbound]
        return archive

    def _descend(self, program: Program, members: Members) -> None:
        shared = (self._request.stages.refiner, program, self._request.key)
        self._members, spent = over_points(_improve, shared, members)
        self._program = program
        self.evaluations += int(spent.sum())
        self._report(len(spent))


def _improve(shared: tuple[Method | None, Program, Array], start: Members) -> tuple[Members, Array]:
    """The local method's result; with no method, the start evaluated afresh."""
    method, program, key = shared
    if method is None:
        return Members.evaluate(program, start.z, start.memory), jnp.ones((), int)
    state = run(method, program, key, start).state
    return state.best, state.evaluations


def _check(shared: tuple[Refiner, Any], point: Members) -> tuple[Found, Any]:
    refiner, program = shared
    trajectory, certificate = checked(refiner, program, point)
    # The Program's scales describe the whole box, so the costs themselves set the noise level.
    scales = by_precision(1e-3, 1e-2) * jnp.abs(point.objectives)
    found = Found(refiner.fields(trajectory, certificate), None, scales, jnp.zeros((), int))
    is_integrated = refiner.model.allows(Use.INTEGRATION_REPAIRS)
    return found, remedies(program, certificate) if is_integrated else (None, None)
