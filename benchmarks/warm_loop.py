"""1,000 pendulum starts on 100 stages, by a local method, against a warm-started CasADi loop."""

import dataclasses

import casadi
import numpy as np

import jaxctl
from jaxctl import methods
from paper_repro.problems.terminal import pendulum

from .collocation import QUIET
from .measuring import on_one_core, timed, timed_cold

ANGLES = np.linspace(4.9, 5.1, 1000)
STAGES = 100


def first_guess(t):
    """Both sides start from this rough control, so that they find the same local optimum."""
    return 0.5 * np.cos(2 * np.pi * t / 5.5)


def with_jaxctl(method):
    control = jaxctl.PiecewiseConstant(STAGES)

    def sweep(angles):
        guess = jaxctl.solve(pendulum, methods.InteriorPoint(), control=control, guess=first_guess)
        return jaxctl.sweep(build, angles, method, control=control, guess=guess)

    def build(angle):
        return dataclasses.replace(pendulum, x0=[angle, 0.0])

    building = timed_cold(sweep, ANGLES[:1])[1]
    result, seconds = timed(sweep, ANGLES)
    return np.where(result.success, result.cost, np.nan), seconds, building


def with_casadi():
    (solver, start, limits), building = timed(_multiple_shooting)

    def loop():
        costs, warm = [], {"x0": start}
        for angle in ANGLES:
            result = solver(p=angle, **warm, **limits)
            warm = {"x0": result["x"], "lam_x0": result["lam_x"], "lam_g0": result["lam_g"]}
            costs.append(float(result["f"]) if solver.stats()["success"] else np.nan)
        return np.array(costs)

    return *timed(loop), building


def _multiple_shooting():
    def step(x, u, dt=5 / STAGES):
        slopes = [0 * x]
        for share in (0, 0.5, 0.5, 1):
            point = x + share * dt * slopes[-1]
            slopes.append(casadi.vertcat(point[1], u - casadi.sin(point[0])))
        return x + dt / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])

    x, u, angle = casadi.SX.sym("x", 2, STAGES), casadi.SX.sym("u", STAGES), casadi.SX.sym("angle")
    before = casadi.horzcat(casadi.vertcat(angle, 0), x)
    gaps = casadi.vcat([step(before[:, k], u[k]) - x[:, k] for k in range(STAGES)])
    program = {"x": casadi.veccat(x, u), "f": casadi.sumsqr(x[:, -1]), "g": gaps, "p": angle}
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-6, "warm_start_bound_push": 1e-8}
    warm |= {"warm_start_mult_bound_push": 1e-8}
    options = QUIET | {f"ipopt.{name}": value for name, value in warm.items()}
    controls, states = first_guess(np.arange(STAGES) * 5 / STAGES), [casadi.DM([ANGLES[0], 0])]
    for control in controls:
        states.append(step(states[-1], control))
    reach = np.append(np.full(2 * STAGES, np.inf), np.ones(STAGES))
    limits = {"lbx": -reach, "ubx": reach, "lbg": 0, "ubg": 0}
    return (
        casadi.nlpsol("loop", "ipopt", program, options),
        casadi.vcat([*states[1:], controls]),
        limits,
    )


def run():
    sides = {
        "CasADi, each from the last": on_one_core(with_casadi),
        "`sweep`, `InteriorPoint`": on_one_core(with_jaxctl, methods.InteriorPoint()),
        "`sweep`, `ProjectedGradient`": on_one_core(with_jaxctl, methods.ProjectedGradient()),
    }
    best = np.nanmin([costs for (costs, *_), _ in sides.values()], axis=0)
    baseline = next(iter(sides.values()))[0][1]
    header = ("solver", "within 1e-5 of the best", "warm (s)", "set-up (s)", "memory (MB)")
    rows = [(*header, "faster than CasADi by")]
    for name, ((costs, seconds, building), memory) in sides.items():
        cells = (f"{seconds:.1f}", f"{building:.1f}", f"{memory:.0f}", f"{baseline / seconds:.2f}")
        rows.append((name, np.sum(costs <= best * (1 + 1e-5)), *cells))
    return rows
