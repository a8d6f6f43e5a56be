"""The search's integrator against plain `diffeqsolve` and against C, on the very same steps."""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxctl
from jaxctl.compiling._executables import compiler_options
from jaxctl.integration._flow import Flow
from jaxctl.integration._integrator import Stepper
from jaxctl.model._interval import intervals_of
from jaxctl.model.building._entry import model_of
from paper_repro.problems.periodic import P2, P4
from paper_repro.problems.terminal import pendulum

from .measuring import best_time, on_one_core

MEMBERS, INTERVALS, STEPS = 1024, 20, 10
# The dynamics, the start, the horizon, and the range of the controls.
MODELS = {
    "pendulum": (pendulum.dynamics, [5.0, 0.0], 5.0, ([-1], [1])),
    "arrhenius": (P2.dynamics, P2.state_guess, 1.0, ([0.05], [0.25])),
    "polynomial": (P4.dynamics, P4.state_guess, 6.0, ([0, 0], [2, 2])),
}


def _inputs(name):
    dynamics, start, horizon, bounds = MODELS[name]
    shape = (MEMBERS, INTERVALS + 1, len(bounds[0]))
    nodes = jnp.asarray(np.random.default_rng(0).uniform(*bounds, shape))
    return dynamics, jnp.asarray(start), jnp.linspace(0, horizon, INTERVALS + 1), nodes


def _timed(function, argument):
    """The result, and the milliseconds that it takes."""
    seconds = best_time(lambda: jax.block_until_ready(function(argument)), repeats=50)
    return np.asarray(function(argument)), 1e3 * seconds


def with_jaxctl(name, solver):
    dynamics, start, knots, nodes = _inputs(name)
    model = model_of(jaxctl.ControlProblem(dynamics, start, knots[-1], MODELS[name][3]))[0]
    stepper = Stepper.of(solver, stiff=False).with_steps(STEPS).for_population()

    def end(nodes):
        pieces = intervals_of(
            model,
            knots / knots[-1],
            jnp.zeros(0),
            jaxctl.PiecewiseLinear(INTERVALS).coefficients(nodes),
        )
        return Flow(model, stepper, 1, 0, False).advance(start, pieces, jnp.zeros(0))[0]

    return _population_and_gradient(end, nodes, compiler_options(2))


def with_diffeqsolve(name):
    dynamics, start, knots, nodes = _inputs(name)

    def end(nodes):
        control = diffrax.LinearInterpolation(knots, nodes)
        term = diffrax.ODETerm(lambda t, x, _: dynamics(t, x, control.evaluate(t), None))
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, knots[-1], knots[1] / STEPS, start).ys[
            0
        ]

    return _population_and_gradient(end, nodes, {})


def _population_and_gradient(end, nodes, options):
    population = jax.jit(jax.vmap(end), compiler_options=options)
    gradient = jax.jit(jax.grad(lambda nodes: jnp.sum(end(nodes) ** 2)), compiler_options=options)
    return _timed(population, nodes), _timed(gradient, nodes[0])


def against_c(name):
    """jaxctl's time over C's, for the default Runge-Kutta method."""
    _, start, knots, nodes = _inputs(name)
    ours = with_jaxctl(name, None)[0]
    in_c = _compiled(name, np.asarray(start), float(knots[-1]), np.asarray(nodes))
    return _ratio(ours, _timed(lambda _: in_c(), None))


def _ratio(first, second):
    np.testing.assert_allclose(first[0], second[0], atol=1e-9)
    return first[1] / second[1]


def _compiled(name, start, horizon, nodes):
    sizes = {"MEMBERS": MEMBERS, "INTERVALS": INTERVALS, "STEPS": STEPS, "MODEL": name}
    sizes |= {"STATES": start.size, "CONTROLS": nodes.shape[-1]}
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-c", "-fPIC"]
        flags += [f"-D{key}={value}" for key, value in sizes.items()]
        source = Path(__file__).with_name("runge_kutta.c")
        subprocess.run(["cc", *flags, source, "-o", f"{folder}/a.o"], check=True)
        subprocess.run(["cc", "-shared", "a.o", "-o", "a.so", "-lm"], check=True, cwd=folder)
        library = ctypes.CDLL(f"{folder}/a.so")
    by_member = np.ascontiguousarray(nodes.transpose(1, 2, 0))

    def call():
        states = np.repeat(start[:, None], MEMBERS, axis=1)
        library.integrate(states.ctypes, by_member.ctypes, ctypes.c_double(horizon))
        return states.T

    return call


def run():
    columns = ("time (ms)", "faster than `diffeqsolve` by", "the same, if it gets the XLA option")
    rows = [("model", "work", *columns, "time over C's")]
    for name in MODELS:
        ours = on_one_core(with_jaxctl, name, diffrax.Tsit5())[0]
        with mock.patch.dict(os.environ, JAXCTL_XLA_FLAGS="0", XLA_FLAGS=""):
            plain = on_one_core(with_diffeqsolve, name)[0]
        helped = on_one_core(with_diffeqsolve, name)[0]
        in_c = ("" if name == "pendulum" else f"{on_one_core(against_c, name)[0]:.2f}", "")
        for index, work in enumerate(("1,024 trajectories", "one gradient")):
            ratios = (f"{_ratio(each[index], ours[index]):.1f}" for each in (plain, helped))
            rows.append((name, work, f"{ours[index][1]:.2g}", *ratios, in_c[index]))
    return rows
