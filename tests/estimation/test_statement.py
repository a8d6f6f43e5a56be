"""A malformed experiment or fit is refused, with its cause."""

import numpy as np
import pytest

import jaxctl
from jaxctl import Experiment, Free

RUN = {"times": [1.0, 2.0], "measured": {"level": [0.5, 0.25]}, "x0": {"level": 1.0, "heat": 0.0}}


def dynamics(t, x, u, args):
    return {"level": -args["k"] * x["level"], "heat": x["level"]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [-1, 2]}, r"`times\[0\]` is -1, before the start, 0"),
        ({"times": [0, 0]}, "show no dynamics"),
        ({"times": [1, np.inf]}, "finite numbers"),
        ({"times": np.array(["2024-01-01", "2024-01-02"], "datetime64")}, "plain numbers"),
        ({"measured": [1, 2, 3]}, "a row for each of 2 times"),
        ({"measured": [np.nan, np.nan]}, "everything is missing"),
        ({"measured": {"level": [1, np.inf]}}, "infinite in row 1"),
        ({"measured": ["high", "low"]}, "must be known real numbers"),
        ({"control": ([0.5, 2], [1, 1])}, "no value of .* at the start, 0"),
        ({"control": ([0, 2], {"F": [1, 1, 1]})}, "a row of finite numbers for each time"),
        ({"control": ([0, 2], [1, 1]), "hold": "next"}, '"previous" or "linear"'),
        ({"args": [Free(0, 1)]}, "must be a dict"),
    ],
)
def test_a_malformed_experiment(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Experiment(**RUN | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"experiments": []}, "is empty"),
        ({"experiments": [RUN]}, "holds a dict"),
        ({"args": {"k": 1.0}}, "nothing to fit"),
        ({"args": {"rate": Free(0, 1)}}, "'k'"),
        ({"noise": 0}, "must be positive"),
        ({"noise": {"levle": 1}}, "`noise` names 'levle'"),
        ({"noise": {"heat": 1}}, r"no entry for \['level'\]"),
        ({"loss": "l1"}, '"squares" or "huber"'),
        ({"observe": lambda t, x, u, args: None}, "`observe` must return"),
        ({"observe": lambda t, x, u, args: x["height"]}, "'height'"),
        ({"experiments": Experiment(**RUN | {"measured": [1, 2]})}, "Give `observe`"),
    ],
)
def test_a_malformed_fit(changes, message):
    stated = {"dynamics": dynamics, "experiments": Experiment(**RUN), "args": {"k": Free(0, 1)}}
    with pytest.raises((TypeError, ValueError), match=message):
        jaxctl.fit(**stated | changes)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "Run 7\nt,levle\n1,0.5\n2,0.2\n",
            {},
            "line 2: the column 'levle' matches no output.*'level'",
        ),
        ("t,level\n1,0.5\n\n-2,0.2\n", {}, "line 4: the time -2 is before the start"),
        ("t,level,F\n0,1,\n2,0.2,1\n", {"controls": ["F"]}, "line 2: the input 'F' has no value"),
        (
            "t,level,F\n0,1,0\n2,1,1\n1,1,1\n",
            {"controls": ["F"]},
            "line 4: the time 1 is out of order",
        ),
        ("t,F\n0,1\n2,1\n", {"controls": ["F"]}, "no column is left"),
    ],
)
def test_a_file_that_does_not_suit_the_model(tmp_path, text, options, message):
    path = tmp_path / "run.csv"
    path.write_text(text)
    with pytest.raises(ValueError, match=rf"run\.csv.*{message}"):
        jaxctl.fit(dynamics, Experiment.from_csv(path, RUN["x0"], **options), {"k": Free(0, 1)})
