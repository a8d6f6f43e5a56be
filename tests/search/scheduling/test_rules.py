"""The rules of `switching`, as the check, the MILP and the list of sequences each state them.

All three are held against `judged`, which reads the rules off a sequence's runs in plain Python.
"""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import jaxctl
from jaxctl import Switching
from jaxctl.model.building._entry import model_of
from jaxctl.model.features.limits._modes import Modes
from jaxctl.search.scheduling.enumerating._sequences import sequences_within
from jaxctl.search.scheduling.milp._choices import Choices, add_rules
from jaxctl.search.scheduling.milp._program import Milp
from jaxctl.search.scheduling.milp._solving import best_point


def runs(values, widths, before, wraps):
    """Each run's value and length, and whether a change begins it and ends it."""
    groups = itertools.groupby(zip(values, widths, strict=True), key=lambda pair: pair[0])
    found = [[value, sum(width for _, width in own), True, True] for value, own in groups]
    if not wraps:
        found[0][2], found[-1][3] = before not in (None, found[0][0]), False
    elif len(found) == 1:
        found[0][1:] = np.inf, False, False
    elif found[0][0] == found[-1][0]:
        found[0][1] += found.pop()[1]
    return found


def judged(values, widths, rules, wraps):
    """The cost of a sequence's starts, or None if it breaks a rule."""
    initial = rules.get("initial")
    dwells = runs(map(tuple, values), widths, initial and tuple(initial), wraps)
    switches, cost = sum(run[2] for run in dwells), 0.0
    if switches > rules.get("max_switches", np.inf):
        return None
    for _, length, is_begun, _ in dwells if switches else ():
        if length < rules.get("min_dwell", 0) and (is_begun or initial is None):
            return None
    for unit, column in enumerate(values.T):
        own = {key: value[unit] for key, value in rules.items() if isinstance(value, list)}
        before = None if initial is None else own["initial"] != 0
        for is_on, length, is_begun, is_ended in runs(column != 0, widths, before, wraps):
            least = own.get("min_on" if is_on else "min_off", 0) * is_begun * is_ended
            if length < least or (is_on and length > own.get("max_on", np.inf)):
                return None
            cost += own.get("start_cost", 0) * is_on * is_begun
    return cost


def stated(bounds, wraps=False, costs=1, **rules):
    shared = (lambda t, x, u, args: u.sum() - x, [0.0], 1.0, bounds)
    switching = Switching(range(np.size(bounds[0])), **rules)

    def cost(t, x, u, args):
        return x[0] * np.ones(costs)

    if wraps:
        return jaxctl.PeriodicProblem(*shared, cost, switching=switching)
    return jaxctl.ControlProblem(*shared, running_cost=cost, switching=switching)


def drawn(seed):
    """Uneven intervals, and one or two controls, of which one may have three values."""
    rng = np.random.default_rng(seed)
    bounds, count = [(([0], [1]), 9), (([-1], [1]), 6), (([0, 0], [1, 1]), 5)][seed % 3]
    units, wraps = len(bounds[0]), seed % 4 == 3
    rules = {
        "max_switches": int(rng.integers(1, 5)),
        "min_dwell": int(rng.integers(2, 4)),
        "min_on": rng.integers(0, 4, units).tolist(),
        "min_off": rng.integers(0, 4, units).tolist(),
        "max_on": rng.integers(3, 6, units).tolist(),
        "start_cost": rng.uniform(0, 1, units).tolist(),
        "initial": rng.integers(0, 2, units).tolist(),
    }
    rules = {
        k: v for k, v in rules.items() if rng.random() < 0.55 and (k, wraps) != ("initial", True)
    }
    return bounds, rng.integers(1, 3, count).astype(float), rules, wraps, rng


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 120))]
)
def test_each_statement_of_the_rules_admits_the_same_sequences(seed):
    bounds, widths, rules, wraps, rng = drawn(seed)
    modes = model_of(stated(bounds, wraps, **rules), is_thorough=False)[0].find(Modes)
    table, times, count = np.array(modes.table, float), np.append(0, np.cumsum(widths)), len(widths)
    every = np.array(list(itertools.product(range(len(table)), repeat=count)))
    starts = np.array([judged(table[each], widths, rules, wraps) for each in every], float)
    is_allowed = ~np.isnan(starts)

    def checked(whole):
        is_real = np.ones(count, bool)
        excesses = modes.rules.excesses(whole, is_real, times[:-1], times[-1])
        return excesses, modes.rules.starts(whole, is_real).sum(axis=0) @ modes.rules.start_cost

    excesses, costs = jax.jit(jax.vmap(checked))(table[every])
    np.testing.assert_array_equal(np.column_stack(excesses).max(axis=1) <= 0, is_allowed)
    np.testing.assert_allclose(np.asarray(costs)[is_allowed], starts[is_allowed])

    listed = sequences_within(modes, times, every[0], slice(0, count), len(every))
    assert sorted(map(tuple, listed)) == sorted(map(tuple, every[is_allowed]))

    for _ in range(4):
        milp = Milp(count, 1.0)
        choices = Choices.added(milp, modes)
        prices = rng.normal(size=choices.columns.shape)
        milp.charge(prices, choices.columns)
        add_rules(milp, choices, modes.rules, times, 1.0)
        best = np.nanmin(np.sum(choices.has[every] * prices, axis=(1, 2)) + starts, initial=np.inf)
        assert best_point(milp, True, count).bound == pytest.approx(best, abs=1e-5)


def test_values_go_by_the_order_or_the_names_of_the_listed_controls():
    bounds = {"fan": ([0, 0], [1, 1]), "heat": (0, 9), "pump": (0, 2)}
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: -x,
        [1.0],
        1.0,
        bounds,
        running_cost=lambda t, x, u, args: x[0],
        switching=Switching(["pump", "fan"], min_on=[3, 5], min_off={"fan": 2}, max_on=[None, 7]),
    )
    rules = model_of(problem, is_thorough=False)[0].find(Modes).rules
    found = (rules.min_on, rules.min_off, rules.max_on)
    np.testing.assert_array_equal(found, [[5, 5, 3], [2, 2, 0], [7, 7, np.inf]])
    assert dataclasses.replace(problem.switching, min_off=0)._stated == ("min_on", "max_on")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Switching([0], min_on=-1), "`min_on` must be finite and not negative"),
        (lambda: Switching([0], min_off=np.inf), "`min_off` must be finite"),
        (lambda: Switching([0], start_cost=np.nan), "`start_cost` contains NaN"),
        (lambda: Switching([0], max_on=0), "`max_on` must be positive"),
        (lambda: Switching([0], min_on=3, max_on=2), "longer than `max_on`"),
        (lambda: Switching([0], min_on=[1, 2]), "one for each of the 1 listed"),
        (lambda: Switching([0], min_on=np.timedelta64(3, "h")), "timedelta"),
        (lambda: Switching(["pump"], min_on={"pmup": 1}), r"names \['pmup'\]"),
        (lambda: Switching(["a", "b"], initial={"a": 0}), r"lacks \['b'\]"),
        (lambda: stated((0, 1), initial=0.5), r"takes only \[0, 1\]"),
        (lambda: stated((0, 1), wraps=True, initial=0), "does not apply to a cycle"),
        (lambda: jaxctl.pareto(stated((0, 1), costs=2, start_cost=1)), "has several"),
        (
            lambda: dataclasses.replace(stated((0, 1)), switching=Switching([0, 0], min_on=[1, 2])),
            "twice",
        ),
    ],
)
def test_a_malformed_rule_is_refused_by_name(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
