"""Dates and durations are refused wherever a number belongs, since their unit would be lost."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxctl
from jaxctl.controls._signal import Signal

DAY = np.timedelta64(1, "D")


def stated(**changes):
    statement = {"x0": [0.0], "horizon": 2.0, "control_bounds": (0, 1)} | changes
    return jaxctl.ControlProblem(lambda t, x, u, args: u, **statement)


def phased(**changes):
    phase = jaxctl.Phase(
        lambda t, x, u, args: u, **{"duration": 2.0} | changes, control_bounds=(0, 1)
    )
    return jaxctl.PhasedProblem([phase], [0.0])


SIGNAL = Signal._unbounded(np.arange(2.0), np.ones((1, 1, 1)), False)
PLACES = {
    "horizon": lambda value: stated(horizon=value),
    "start_time": lambda value: stated(start_time=value),
    "x0": lambda value: stated(x0=[value]),
    "control_bounds": lambda value: stated(control_bounds=(0, value)),
    "breakpoints": lambda value: phased(breakpoints=[value]),
    "duration": lambda value: phased(duration=value),
    "Free": lambda value: jaxctl.Free(1, value),
    "min_dwell": lambda value: jaxctl.Switching([0], min_dwell=value),
    "time": lambda value: jaxctl.Waypoint(value, cost=min),
    "guess.horizon": lambda value: jaxctl.Guess(horizon=value),
    "interval": lambda value: jaxctl.MPC(stated(), value),
    "cases": lambda value: jaxctl.sweep(stated, [value, value]),
    "t": SIGNAL,
}


@pytest.mark.parametrize("name", PLACES)
def test_each_place_refuses_each_kind(name):
    kinds = [DAY, np.datetime64("2026-01-01"), datetime.timedelta(1), datetime.date(2026, 1, 1)]
    for value in (*kinds, pd.Timedelta("1h"), pd.Timestamp("2026-01-01")):
        with pytest.raises(
            TypeError, match=rf"{name}` must be plain numbers.*timedelta64\(1, 'h'\)"
        ):
            PLACES[name](value)


def test_containers_are_refused_too():
    dates = pd.date_range("2026-01-01", periods=3, freq="h", tz="UTC")
    mixed = np.array([0.5, np.timedelta64(1, "ns")], object)
    for times in (dates, pd.Series(dates - dates[0]), DAY * np.arange(3), mixed):
        with pytest.raises(TypeError, match="not a timedelta or datetime"):
            stated(breakpoints=times)
    assert stated(breakpoints=pd.Series((dates - dates[0]) / np.timedelta64(1, "h")))


def test_a_duration_in_args_reaches_the_functions_as_it_is():
    with pytest.raises(TypeError, match="`x0` must be plain numbers"):
        stated(x0=lambda args: [args], args=DAY)
    assert stated(x0=lambda args: [args / np.timedelta64(1, "h")], args=DAY)
