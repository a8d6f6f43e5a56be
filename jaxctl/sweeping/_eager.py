"""Sweep problems with integer controls, whose MILPs cannot be traced: one eager solve a case."""

import dataclasses
import pickle
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._internals._runtime import gathered
from .._support._arrays import known, on_host, take
from .._support._devices import core_count
from ..results._solution import Solution
from ..results._stacking import stacked
from ..results._status import Status, code_of
from ..solve import solve
from ._kernel import Indices
from ._recipe import Job
from ._results import Results

# A case that was not solved has only its status.
Case = Solution | Status


class EagerSolver:
    """It stands in for a Kernel. The cases share their compiled stages, and HiGHS frees the GIL."""

    def __init__(self, job: Job, settings: dict[str, Any]):
        self._job, self._settings, self.threads = job, settings, core_count()

    def blocks(self, cases: Indices) -> list[Indices]:
        return list(cases[:, None])

    def solve(self, block: Indices) -> list[Case]:
        return [self._solved(index) for index in block]

    def _solved(self, index: int) -> Case:
        try:
            problem = self._job.problem_of(index)
        except (
            ValueError
        ) as error:  # `build` has been traced, so the fault is in this case's numbers
            return _bare("invalid_input", [*re.findall("`(.+?)`", str(error)), "a number"][0])
        settings = self._settings | take(self._job.rows.settings, index)
        return on_host(solve(problem, **settings, progress=False))


class EagerResults(Results):
    """Each case has its own sizes, so they are kept apart until a batch is asked for."""

    def __init__(self, job: Job):
        self._structure, self.is_done = job.structure, np.zeros(job.size, bool)
        self._cases: list[Case] = [_bare("interrupted")] * job.size

    @property
    def knows_shapes(self) -> bool:
        return any(isinstance(each, Solution) for each in self._cases)

    def put(self, cases: Indices, solved: Sequence[Any]) -> None:
        for index, case in zip(cases, solved, strict=True):
            self._cases[index] = case
        self.is_done[cases] = True

    def restore(self, cases: Indices, batch: Solution) -> bool:
        if batch.violation.shape != cases.shape or batch.control is None:
            return False
        self.put(cases, [batch[place] for place in range(len(cases))])
        return True

    def part(self, cases: Indices) -> Solution:
        """One case, or a batch of them."""
        chosen = [self._cases[index] for index in np.ravel(cases)]
        if not self.knows_shapes:
            raise ValueError(f"No case is valid. The first is {self._cases[0]}")
        like = next(each for each in (*chosen, *self._cases) if isinstance(each, Solution))
        return stacked([*chosen, like], self._structure)[slice(-1) if np.ndim(cases) else 0]

    def solution(self) -> Solution:
        return self.part(np.arange(len(self._cases)))

    def exchange(self, shares: list[Indices]) -> None:
        """The processes run one program, so they may send each other pickles."""
        own = [self._cases[index] for index in shares[jax.process_index()]]
        own = [
            dataclasses.replace(c, _structure=None) if isinstance(c, Solution) else c for c in own
        ]
        data = np.frombuffer(pickle.dumps(own), np.uint8)
        everyone = gathered(np.pad(data, (0, gathered(np.array(data.size)).max() - data.size)))
        for share, received in zip(shares, everyone, strict=True):
            self.put(share, pickle.loads(received.tobytes()))


def _bare(name: str, *culprits: str) -> Status:
    whole, real = (jax.dtypes.canonicalize_dtype(kind) for kind in (int, float))
    code, culprit = known(code_of(name), whole), known(len(culprits) - 1, whole)
    unknown = known(np.nan, real)
    return Status(code, culprit, unknown, unknown, culprits)
