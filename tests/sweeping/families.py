"""Families of problems with known optima, and a way to run code in a fresh process."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxctl
from jaxctl.methods import DifferentialEvolution, InteriorPoint

NEWTON = InteriorPoint()
EVOLUTION = DifferentialEvolution(population=18, islands=2, max_steps=8)
SPLINE = jaxctl.CubicSpline(6)
TARGETS = np.linspace(-1.0, 0.5, 11)


def nearest_point(target):
    """The point of a half-plane nearest to `(target, 0)`."""
    return jaxctl.StaticProblem(
        objective=lambda x, args: (x[0] - args["target"]) ** 2 + x[1] ** 2,
        bounds=([-3, -3], [3, 3]),
        ineq=lambda x, args: 1 - x[0] - x[1],
        args={"target": target},
    )


def squared_distance(target):
    return (1 - target) ** 2 / 2


def regulator(case):
    return jaxctl.ControlProblem(
        dynamics=lambda t, x, u, args: case["rate"] * x + u,
        x0=case["start"],
        horizon=1.0,
        control_bounds=(-10, 10),
        running_cost=lambda t, x, u, args: x @ x + u @ u,
    )


def regulator_cases(count):
    rate, start = np.random.default_rng(0).uniform([-1, 0.5], [1, 2], (count, 2)).T
    return {"rate": rate, "start": start}


def riccati_cost(case):
    gain = np.hypot(case["rate"], 1)
    return case["start"] ** 2 / (gain / np.tanh(gain) - case["rate"])


def tank(level):
    """A tank that is best held steady, at half of `level`."""
    return jaxctl.PeriodicProblem(
        dynamics=lambda t, x, u, args: u - x,
        state_guess=[0.5],
        period=1.0,
        control_bounds=(-2, 2),
        averages=lambda t, x, u, args: jnp.sum((x - level) ** 2 + u**2),
    )


def assert_identical(first, second):
    for ours, theirs in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def launch(task, *arguments, **environment):
    """Start a function of `tasks.py` in a new process, compiling as `quick_compilation` does."""
    return subprocess.Popen(
        [sys.executable, "-m", "tests.sweeping.tasks", task, *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ
        | {"JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
        | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def wait_for(*processes, returncode=0):
    try:
        for process in processes:
            output = process.communicate(timeout=600)[0]
            assert process.returncode == returncode, output
    finally:
        for process in processes:
            process.kill()


def valve(level):
    """It is best open from the start until the level is reached, which costs its square."""
    return jaxctl.ControlProblem(
        lambda t, x, u, args: u,
        [0.0],
        1,
        (0, 1),
        running_cost=lambda t, x, u, args: 2 * t * u[0],
        terminal_ineq=lambda t, x, args: level - x,
        switching=jaxctl.Switching([0], 2),
    )
