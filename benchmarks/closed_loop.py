"""A receding-horizon step on the cart-pole, against warm-started CasADi with IPOPT and fatrop."""

import casadi
import numpy as np
from scipy.integrate import solve_ivp

import jaxctl

from .collocation import QUIET
from .measuring import on_one_core, timed
from .problems.loops import INTERVAL, STEPS, cart_pole, cart_pole_error, cart_pole_rates

STAGES = 40


def _closed_loop(controller):
    """The cost of the loop on SciPy's plant, and the median milliseconds of a step."""
    y, times = np.append(cart_pole.x0, 0.0), []
    for step in range(STEPS):
        u, seconds = timed(controller, step * INTERVAL, y[:4])

        def rates(t, y, u=u):
            return [*cart_pole_rates(y, u, np), cart_pole_error(y) + 0.01 * u[0] ** 2]

        y = solve_ivp(rates, (0, INTERVAL), y, rtol=1e-10, atol=1e-12).y[:, -1]
        times.append(seconds)
    return y[4], 1e3 * np.median(times)


def with_jaxctl(max_steps):
    mpc = jaxctl.MPC(cart_pole, INTERVAL, max_steps=max_steps)
    memory = mpc.init()

    def controller(t, x):
        nonlocal memory
        u, memory = mpc.step(memory, t, x)
        return np.asarray(u)

    return _closed_loop(controller)


def _runge_kutta(x, u):
    def field(x):
        return casadi.vcat([*cart_pole_rates(x, u, casadi), cart_pole_error(x) + 0.01 * u[0] ** 2])

    slopes = [casadi.SX.zeros(5)]
    for share in (0, 0.5, 0.5, 1):
        slopes.append(field(x + share * INTERVAL * slopes[-1][:4]))
    change = INTERVAL / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
    return x + change[:4], change[4]


def with_casadi(name):
    """Multiple shooting on an SX graph, from the shifted last point and multipliers."""
    z, measured = casadi.SX.sym("z", 5 * STAGES + 4), casadi.SX.sym("x", 4)
    rows, cost = [], cart_pole_error(z[-4:])
    for k in range(0, 5 * STAGES, 5):
        following, paid = _runge_kutta(z[k : k + 4], z[k + 4])
        rows += [z[k + 5 : k + 9] - following, *[z[:4] - measured] * (k == 0)]
        cost += paid
    warm = {"tol": 1e-6, "mu_init": 1e-6, "warm_start_init_point": "yes"}
    warm |= {"warm_start_bound_push": 1e-8, "warm_start_mult_bound_push": 1e-8}
    options = QUIET | {f"ipopt.{key}": value for key, value in warm.items()}
    if name == "fatrop":
        options = {"print_time": False, "structure_detection": "auto"}
        options |= {"equality": [True] * 4 * (STAGES + 1)}
        options["fatrop"] = {"print_level": 0, "tol": 1e-6, "mu_init": 1e-6}
    program = {"x": z, "f": cost, "g": casadi.vcat(rows), "p": measured}
    solver, reach = (
        casadi.nlpsol("mpc", name, program, options),
        np.resize([np.inf] * 4 + [80], z.numel()),
    )
    limits = {"lbx": -reach, "ubx": reach, "lbg": 0, "ubg": 0}
    # Both sides start from the same first plan.
    plan = jaxctl.solve(cart_pole, control=jaxctl.PiecewiseConstant(STAGES))
    knots = INTERVAL * np.arange(STAGES + 1)
    start = {"x0": np.hstack([plan.state(knots), plan.control(knots + INTERVAL / 2)]).ravel()[:-1]}

    def controller(t, x):
        nonlocal start
        result = solver(p=x, **start, **limits)
        point, bounds, rows = (result[key].full().ravel() for key in ("x", "lam_x", "lam_g"))
        start = {
            "x0": np.append(point[5:], point[-5:]),
            "lam_x0": np.append(bounds[5:], bounds[-5:]),
        }
        start["lam_g0"] = np.concatenate([rows[8:12], -rows[:4], rows[12:], rows[-4:]])
        return point[4:5]

    return _closed_loop(controller)


def run():
    sides = {
        "CasADi, IPOPT": on_one_core(with_casadi, "ipopt")[0],
        "CasADi, fatrop": on_one_core(with_casadi, "fatrop")[0],
        "`MPC`": on_one_core(with_jaxctl, None)[0],
        "`MPC`, `max_steps=1`": on_one_core(with_jaxctl, 1)[0],
    }
    baseline = next(iter(sides.values()))[1]
    rows = [
        (name, f"{cost:.2f}", f"{ms:.2f}", f"{baseline / ms:.1f}")
        for name, (cost, ms) in sides.items()
    ]
    return [("controller", "cost", "median step (ms)", "faster than IPOPT by"), *rows]
