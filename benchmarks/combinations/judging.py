"""Solve one draw as its structure says, and judge the result."""

import functools
import traceback
from typing import NamedTuple

import jax
import numpy as np

import jaxctl
from benchmarks.random_problems import ABOVE, BELOW
from jaxctl.compiling._executables import compiler_options
from jaxctl.compiling._stage import LOOP
from jaxctl.methods import InteriorPoint

from . import oracle
from .drawing import drawn
from .replay import free_times, replay
from .stating import problem_of
from .structures import STRUCTURES

KINDS = ("right", "honest", "false", "wrong derivative", "NaN derivative", "raw error")
# How far a replay may differ in cost, and break a limit. The scales here are a few units.
_REPLAYED, _BROKEN = 1e-6, 1e-5
# A derivative may be off by this share of itself, and by as much of the cost as the cost may be.
_SLOPE = 1e-2


class Verdict(NamedTuple):
    kind: str
    detail: str


def verdict(name, seed):
    structure = STRUCTURES[name]
    n, best = drawn(name, structure, seed)
    try:
        solution, slopes = _solved(structure, n, seed)
        twin = None
        if "twin" in structure and solution.success:
            twin = jaxctl.simulate(problem_of(structure, n, order=-1), solution)
    except Exception:
        return Verdict("raw error", traceback.format_exc())
    solution, slopes, twin = jax.device_get((solution, slopes, twin))
    if structure.call != "default" and solution.success:  # a local method promises no more
        best = oracle.optimum(structure, n, free_times(structure, n, solution))
    return judged(structure, n, best, solution, slopes, twin)


def judged(structure, n, best, solution, slopes, twin=None):
    """A failure's derivatives must be right or NaN too."""
    cost = solution.cost / n["cost_unit"]
    detail = f"cost {cost:.8g}, optimum {best.cost:.8g}"
    if solution.success:
        replayed, excess = replay(structure, n, solution)
        costs = [replayed] if twin is None else [replayed, twin.cost / n["cost_unit"]]
        detail += f", replayed {np.array(costs)}, limits broken by {excess:.2g}"
        is_true = np.allclose(costs, cost, rtol=_REPLAYED, atol=0) and excess <= _BROKEN
        if not (is_true and -BELOW <= cost / best.cost - 1 <= ABOVE):
            return Verdict("false", detail)
    has_nan = False
    for name, exact in oracle.slopes(structure, best).items():
        found = np.ravel(slopes[name]) / n["cost_unit"]
        detail += f", slope by {name} {found} for {exact}"
        if np.any(np.abs(found - exact) > _SLOPE * np.abs(exact) + ABOVE * best.cost):
            return Verdict("wrong derivative", f"{solution.status.name}, {detail}")
        has_nan |= np.isnan(found).any()
    if not solution.success:
        return Verdict("honest", f"{detail}, {solution.status}")
    return Verdict("NaN derivative" if has_nan else "right", detail)


def _solved(structure, n, seed):
    """The Solution, and its cost's derivatives. Only the default call searches globally."""
    if structure.call in ("default", "local"):
        method = InteriorPoint() if structure.call == "local" else None
        return jaxctl.solve(problem_of(structure, n), method, seed=seed), {}
    if structure.call == "sweep":
        cases = {name: value[None] for name, value in n.items()}
        return jaxctl.sweep(functools.partial(problem_of, structure), cases, InteriorPoint())[0], {}
    known = tuple((name, tuple(np.ravel(n[name]))) for name in structure.compiled_in)
    slopes, solution = _differentiated(structure, known)({k: n[k] for k in structure.varied}, n)
    return solution, slopes


@functools.cache
def _differentiated(structure, known):
    def cost(varied, n):
        n = n | varied | {name: np.squeeze(values) for name, values in known}
        solution = jaxctl.solve(problem_of(structure, n), InteriorPoint())
        return solution.cost, solution

    # Compiling the whole solve takes longer than all its draws.
    return jax.jit(jax.grad(cost, has_aux=True), compiler_options=compiler_options(LOOP))
