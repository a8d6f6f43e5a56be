"""The search's integrator against plain `diffeqsolve` at equal accuracy, and against C."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxctl
from jaxctl.dynamics._flow import Flow, pieces_of
from jaxctl.dynamics._integrator import Stepper
from jaxctl.problems._problems import model_of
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


def compare(name):
    dynamics, start, horizon, bounds = MODELS[name]
    start, knots = jnp.asarray(start), jnp.linspace(0, horizon, INTERVALS + 1)
    shape = (MEMBERS, INTERVALS + 1, len(bounds[0]))
    nodes = jnp.asarray(np.random.default_rng(0).uniform(*bounds, shape))
    model = model_of(jaxctl.ControlProblem(dynamics, start, horizon, bounds))[0]
    stepper = Stepper.of(None, stiff=False).with_steps(STEPS)

    def ours(nodes, stepper):
        pieces = pieces_of(knots, jaxctl.PiecewiseLinear(INTERVALS).coefficients(nodes))
        return Flow(model, stepper, 1, False).roll(start, pieces, jnp.zeros(0))[0]

    def plain(nodes, steps):
        control = diffrax.LinearInterpolation(knots, nodes)
        term = diffrax.ODETerm(lambda t, x, _: dynamics(t, x, control.evaluate(t), None))
        step = horizon / (INTERVALS * steps)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, horizon, step, start).ys[0]

    population = jax.jit(jax.vmap(lambda nodes: ours(nodes, stepper.for_population())))
    plain_population = jax.jit(jax.vmap(plain, (0, None)))
    exact = plain_population(nodes, 100)
    error = jnp.max(jnp.abs(population(nodes) - exact))
    steps = next(
        n for n in range(1, 100) if jnp.max(jnp.abs(plain_population(nodes, n) - exact)) <= error
    )
    gradient = jax.jit(jax.grad(lambda nodes: jnp.sum(ours(nodes, stepper) ** 2)))
    plain_gradient = jax.jit(jax.grad(lambda nodes: jnp.sum(plain(nodes, steps) ** 2)))
    one = nodes[0]
    np.testing.assert_allclose(gradient(one), plain_gradient(one), rtol=1e-2, atol=1e-5)
    in_c = _compiled(name, np.asarray(start), horizon, np.asarray(nodes))
    np.testing.assert_allclose(in_c(), population(nodes), atol=1e-9)
    calls = (
        lambda: population(nodes),
        lambda: plain_population(nodes, steps),
        in_c,
        lambda: gradient(one),
        lambda: plain_gradient(one),
    )
    return [1e3 * best_time(lambda call=call: jax.block_until_ready(call())) for call in calls]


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
    rows = [
        ("model", "1,024 trajectories (ms)", "faster than `diffeqsolve` by", "slower than C by")
    ]
    rows[0] += ("one gradient (ms)", "faster than `diffeqsolve` by")
    for name in MODELS:
        (ours, plain, in_c, gradient, plain_gradient), _ = on_one_core(compare, name)
        figures = (ours, plain / ours, ours / in_c, gradient, plain_gradient / gradient)
        rows.append((name, *(f"{figure:.3g}" for figure in figures)))
    return rows
