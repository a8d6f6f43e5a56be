"""Which knots of a default control may move."""

import numpy as np
import pytest

from jaxctl.model._regime import STATED
from jaxctl.model.building._entry import model_of
from jaxctl.refine.repairs._backoff import backed_off
from jaxctl.transcription._grid import switch_reach
from jaxctl.transcription._trajectory import Trajectory
from jaxctl.verification._inspection import Peaks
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
    trajectory = Trajectory(np.linspace(0, 1, 7), values, np.zeros(0), np.zeros((7, 2)))
    assert (
        np.flatnonzero(switch_reach(model_of(pendulum)[0], trajectory, np.ones(1))).tolist()
        == moving
    )


def test_a_sample_that_the_check_finds_too_high_is_pushed_by_that_much():
    """Collocation's cubic may lie below the true state, so the peak can be at a sample."""
    sampled = np.array([[[-1.0], [3e-5], [-1.0]]])
    peaks = Peaks(np.full((1, 2, 1), 3e-5), np.array([[[1.0], [0.0]]]), sampled, np.full(1, 1e-6))
    margins, is_needed = backed_off(np.array([[[0.0], [1e-4], [0.0]]]), peaks, np.array([STATED]))
    assert is_needed and 1.3e-4 < margins[0, 1, 0] < 2e-4 and not margins[0, ::2].any()
