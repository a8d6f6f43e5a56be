"""Coarse descents, and the merging of those that enter one basin."""

import numpy as np
import pytest

import jaxctl
from jaxctl.search import _screening
from jaxctl.search._basins import Basins, Sketch
from paper_repro.problems.terminal import REFERENCES, pendulum


def sketch(*results):
    means, costs = np.transpose(results)
    return Sketch(means[:, None], costs, np.ones(len(results)))


def test_only_the_cheapest_of_each_basin_that_may_win_is_refined():
    found = sketch((0.5, 1.00001), (0.5, 1.0), (0.9, 1.00001), (0.5, 1.002), (0.7, 1.1), (0.1, 0))
    none = Basins(sketch((0, np.inf)), np.array([np.inf]))
    is_open = np.arange(6) < 5
    assert np.flatnonzero(none.leaders(found, is_open)).tolist() == [1, 2, 3]
    better = none.with_more(sketch((0.3, 0.9)), np.array([0.9]))
    assert not better.leaders(found, is_open).any()


def test_a_start_takes_its_basins_cost_unless_it_is_clearly_cheaper():
    basins = Basins(sketch((0.5, 1.0)), np.array([1.001]))
    found = sketch((0.505, 1.00001), (0.6, 1.0), (0.5, 0.9999))
    assert basins.cost_of(found).tolist() == [1.001, np.inf, np.inf]


def test_few_starts_go_on_to_the_fine_mesh(monkeypatch):
    descend, errors = _screening.descend, []

    def noted(refiner, options, *rest, **named):
        errors.append(float(options.accuracy.resolution.target_error))
        return descend(refiner, options, *rest, **named)

    jaxctl.solve(pendulum)
    monkeypatch.setattr(_screening, "descend", noted)
    solution = jaxctl.solve(pendulum)
    assert solution.success
    assert solution.cost == pytest.approx(REFERENCES["pendulum"].checked, rel=1e-6)
    fine, coarse = np.unique(errors, return_counts=True)[1]
    assert coarse >= 16 and 1 <= fine <= coarse / 4
