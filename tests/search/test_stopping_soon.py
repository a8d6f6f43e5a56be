"""A solve that cannot gain, or is told to stop, ends with what it knows."""

import _thread
import signal
import threading
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.methods import InteriorPoint
from jaxctl.refine import _polish
from jaxctl.refine.repairs import _catalogue
from jaxctl.search import _pipeline

pytestmark = pytest.mark.usefixtures("quick_compilation")
ROOT = Path(__file__).parents[2]


def hill(weights):
    """At the middle of the box its slope is zero."""
    return jaxctl.StaticProblem(
        lambda x, args: jnp.array([x[0] ** 2, x[1] ** 2, x[0] * x[1], x[1] ** 4]) @ args,
        ([-1, -1], [1, 1]),
        args=np.array(weights, float),
    )


@pytest.mark.parametrize(
    ("weights", "least"),
    [((-1, -1, 0, 0), -2), ((1, -1, 0, 0), -1), ((1, 1, 3, 0), -1), ((1, 0, 0, -1), -1)],
    ids=["maximum", "saddle", "diagonal", "flat"],
)
def test_a_stationary_start_that_is_no_minimum_is_left(weights, least):
    solution = jaxctl.solve(hill(weights), InteriorPoint(), guess=0.0)
    assert solution.success and solution.cost == pytest.approx(least, abs=1e-6)


def test_a_start_on_the_minimum_stays():
    solution = jaxctl.solve(hill((1, 0, 0, 1)), InteriorPoint(), guess=0.0)
    assert solution.success and np.abs(solution.x).max() < 1e-9


@pytest.mark.slow
def test_a_control_on_a_stationary_maximum_is_left():
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: u, [0.0], 1.0, (-1, 1), terminal_cost=lambda t, x, args: -x @ x
    )
    for guess in (0.0, jaxctl.simulate(problem, 0.0)):
        solution = jaxctl.solve(problem, InteriorPoint(), guess=guess)
        assert solution.success and solution.cost == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("stop", ["time_limit", "interrupted"])
def test_a_stop_does_not_wait_for_a_stage_that_runs_on(stop, monkeypatch, request):
    """The first pass ends, and the second stands for a kernel that nothing can interrupt."""
    problem, descend, calls, release = hill((-1, -1, 0, 0)), _polish.descend, [], threading.Event()
    jaxctl.solve(problem, InteriorPoint(), guess=0.0)
    # A process that runs in the background ignores Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))

    def stuck(*arguments):
        calls.append(None)
        if len(calls) > 1:
            if stop == "interrupted":
                _thread.interrupt_main()
            release.wait(60)
            calls.clear()
            raise KeyboardInterrupt
        return descend(*arguments)

    monkeypatch.setattr(_polish, "descend", stuck)
    limit = 1.0 if stop == "time_limit" else None
    solution = jaxctl.solve(problem, InteriorPoint(), guess=0.0, time_limit=limit)
    is_still_running = len(calls) == 2
    release.set()
    assert is_still_running and solution.status == stop and solution.cost == 0
    assert "it is feasible" in str(solution.status)


def test_a_time_limit_is_in_plain_seconds():
    with pytest.raises(ValueError, match="seconds"):
        jaxctl.solve(hill((1, 1, 0, 0)), time_limit=np.timedelta64(1, "m"))


@pytest.mark.slow
def test_a_time_limit_with_integer_controls_gives_a_checked_point():
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: u - 0.3,
        [0.0],
        1.0,
        (0, 1),
        running_cost=lambda t, x, u, args: x @ x,
        switching=jaxctl.Switching([0], max_switches=4),
    )
    solution = jaxctl.solve(problem, time_limit=0.01)
    assert solution.status == "time_limit"
    assert solution.cost == pytest.approx(float(jaxctl.simulate(problem, solution).cost))


@pytest.mark.slow
def test_a_blow_up_is_not_taken_for_stiffness(monkeypatch):
    problem = jaxctl.ControlProblem(
        lambda t, x, u, args: x**2 + u,
        [1.0],
        3.0,
        (-0.5, 0.5),
        running_cost=lambda t, x, u, a: x @ x,
    )
    find_best, searches = _pipeline.find_best, []

    def counted(request):
        searches.append(request.integrator.stiff)
        return find_best(request)

    monkeypatch.setattr(_pipeline, "find_best", counted)
    solution = jaxctl.solve(problem)
    assert solution.status == "integration_failed" and True not in searches


def test_the_manual_lists_every_repair_in_order():
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    places = [page.index(f"| {each.name} |") for each in _catalogue.REPAIRS]
    assert places == sorted(places)
