"""Coarse descents, and the merging of those that enter one basin."""

import numpy as np

from jaxctl.search._basins import Basins, Sketch


def sketch(*results, has_converged=True):
    means, costs = np.transpose(results)
    return Sketch(
        means[:, None], costs, np.ones(len(results)), np.full(len(results), has_converged)
    )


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


def test_a_run_that_has_stalled_stands_only_for_others_that_have():
    stalled = sketch((0.5, 1.0), has_converged=False)
    basins = Basins(stalled, np.array([1.001]))
    assert basins.cost_of(stalled) == 1.001 and basins.cost_of(sketch((0.5, 1.0))) == np.inf
