"""Which knots of a default control may move."""

import numpy as np
import pytest

from jaxctl.problems._problems import model_of
from jaxctl.transcription._design import Design
from jaxctl.transcription._grid import switch_reach
from paper_repro.problems.terminal import pendulum


@pytest.mark.parametrize(
    ("means", "moving"),
    [
        ([1, 1, 1, -1, -1, -1], [3]),
        ([1, 1, 0, -1, -1, -1], [2, 3]),
        ([1, -1, 1, -1, 1, -1], [1, 2, 3, 4, 5]),
        ([-1, -0.8, -0.3, 0.3, 0.8, 1], []),
    ],
    ids=["at a knot", "within an interval", "at every knot", "a steep slope"],
)
def test_only_knots_beside_a_switch_move(means, moving):
    values = np.repeat(np.array(means, float), 2)[:, None]
    design = Design(np.linspace(0, 1, 7), values, np.zeros(0), np.zeros((7, 2)))
    assert (
        np.flatnonzero(switch_reach(model_of(pendulum)[0], design, np.ones(1))).tolist() == moving
    )
