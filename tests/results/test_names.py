"""A name stays text in a table, a plot and a terminal."""

import csv

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxctl

NAMES = ["=1+1", "-x", "@a", "a\rb", 'say "b;=c"', "cost_$_per_$", "_hidden", "t", "case", "x[t]"]


@pytest.fixture(scope="module")
def solution():
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: dict.fromkeys(NAMES, u["$u_$"]),
        {name: 1.0 + place for place, name in enumerate(NAMES)},
        1.0,
        {"$u_$": (0, 1)},
    )
    return jaxctl.simulate(problem, 0.5)


def test_a_table_has_one_inert_column_for_each(solution, tmp_path):
    batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], solution)
    batch.to_csv(tmp_path / "a.csv", [0.0])
    with open(tmp_path / "a.csv", newline="") as file:
        header, row = csv.reader(file)
    assert header[:9] == ["case", "t", "'=1+1", "'-x", "'@a", *NAMES[3:7]]
    assert len(set(header)) == len(header)
    assert list(map(float, row)) == [0, 0, *range(1, 11), 0.5]


# Matplotlib warns by the clock, when a busy machine takes a second to place a legend.
@pytest.mark.filterwarnings("error::UserWarning", "ignore:Creating legend with loc")
def test_a_plot_shows_each_as_it_is(solution, tmp_path):
    figure = solution.plot()
    figure.savefig(tmp_path / "a.png")
    shown = [each.get_text() for each in figure.axes[1].get_legend().get_texts()]
    assert shown == [name.replace("\r", "\\r") for name in NAMES]
    assert figure.axes[0].get_ylabel() == "control $u_$"
    pyplot.close(figure)


def test_a_print_spells_out_control_characters(solution):
    assert "a\\rb = 4.5" in " ".join(str(solution).split())
