import time

import jax
import numpy as np
import pytest

from jaxctl.methods import (
    GeneticAlgorithm,
    LowDiversity,
    Stall,
    StepLimit,
    TargetCost,
    TimeLimit,
    _driver,
    run,
)
from jaxctl.methods import operators as ops
from tests.methods.programs import Box, bowl, traced_run

pytestmark = pytest.mark.usefixtures("quick_compilation")

PROGRAM, KEY = Box(bowl, 3), jax.random.key(0)
ENDLESS = 1_000_000


def search(stop, max_steps=ENDLESS, driver=run, **settings):
    return driver(GeneticAlgorithm(max_steps=max_steps, stop=stop, **settings), PROGRAM, KEY)


def test_rules_stop_at_the_first_step_that_meets_them():
    def steps_until(stop):
        return search(stop, 3000, traced_run).state.steps

    costs = np.asarray(search(None, 3000).history.cost)
    reached = np.argmax(costs <= 1e-4)
    assert 5 < reached < 3000
    assert steps_until(TargetCost(1e-4) | StepLimit(2999)) == reached
    assert steps_until(TargetCost(1e-4) & StepLimit(reached.item() + 9)) == reached + 9
    stalled = 25 + np.argmax(costs[:-25] - costs[25:] <= 1e-7)
    assert steps_until(Stall(25, 1e-7)) == stalled


def test_low_diversity_stops_a_population_without_mutation():
    state = search(LowDiversity(1e-9), 3000, traced_run, mutation=ops.NormalMutation(rate=0)).state
    assert 1 < state.steps < 500
    assert np.std(state.members.z, axis=0).max() <= 1e-9


def test_a_time_limit_stops_an_eager_run_and_is_refused_in_a_traced_one():
    search(TimeLimit(0.2))
    began = time.perf_counter()
    assert search(TimeLimit(0.2)).state.steps < ENDLESS
    assert time.perf_counter() - began >= 0.2
    with pytest.raises(ValueError, match="`stop`"):
        jax.jit(lambda: search(TimeLimit(0.2)))()


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    advance, chunks = _driver._advance_at_once, []

    def interrupt_the_fourth_chunk(*arguments):
        if len(chunks) == 3:
            raise KeyboardInterrupt
        chunks.append(advance(*arguments))
        return chunks[-1]

    monkeypatch.setattr(_driver, "_advance_at_once", interrupt_the_fourth_chunk)
    result = search(None, 3000)
    assert result.interrupted
    assert 3 <= result.state.steps == chunks[-1].state.steps < 3000
    assert result.state.best.cost == np.nanmin(result.history.cost) < np.inf
