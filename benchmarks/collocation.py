"""The periodic reference problems in CasADi: Radau collocation on an SX graph, and IPOPT."""

import contextlib
import io
import types

import casadi
import numpy as np

from jaxctl import Free

STAGES, DEGREE = 20, 3
QUIET = {
    "print_time": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "show_eval_warnings": False,
}
_SILENT = {"show_eval_warnings": False, "disable_internal_warnings": True}
_AS_NUMPY = types.SimpleNamespace(array=casadi.vcat, exp=casadi.exp, sin=casadi.sin)


def in_casadi(function):
    """The same Python function, with CasADi's operations in place of jax.numpy's."""
    return types.FunctionType(function.__code__, function.__globals__ | {"jnp": _AS_NUMPY})


class Cycle:
    """One periodic problem on 20 constant stages, each of `elements` collocation elements."""

    def __init__(self, problem, elements):
        self.problem, self.elements, period = problem, elements, problem.period
        self.periods = (period.lower, period.upper) if isinstance(period, Free) else (period,) * 2
        sizes = problem.state_guess.size, problem.control_bounds[0].size
        x, u, length = (casadi.SX.sym("v", size) for size in (*sizes, 1))
        inputs = (0, casadi.vertsplit(x), casadi.vertsplit(u), None)
        rates = [in_casadi(each)(*inputs) for each in (problem.dynamics, problem.averages)]
        stage = {"x": x, "p": casadi.vertcat(u, length), "ode": length * rates[0] / STAGES}
        stage["quad"] = rates[1] / STAGES
        self.rough, self.accurate = (
            casadi.integrator(
                "stage",
                "cvodes",
                stage,
                0,
                1,
                _SILENT | {"reltol": tolerance, "abstol": tolerance / 100},
            ).mapaccum("cycle", STAGES, ["x0"], ["xf"])
            for tolerance in (1e-4, 1e-10)
        )
        self._transcribe(casadi.Function("rates", [x, u], rates), *sizes)

    def _transcribe(self, rates, states, controls):
        problem, count = self.problem, STAGES * self.elements
        x, u = casadi.SX.sym("x", states, count * DEGREE), casadi.SX.sym("u", controls, STAGES)
        period = casadi.SX.sym("period")
        slopes, _, weights = casadi.collocation_coeff(casadi.collocation_points(DEGREE, "radau"))
        rows, averages = [], 0
        for element in range(count):
            inner = x[:, element * DEGREE : (element + 1) * DEGREE]
            rate, integrand = rates(inner, u[:, element // self.elements])
            points = casadi.horzcat(x[:, element * DEGREE - 1], inner)  # index -1 closes the orbit
            rows.append(casadi.vec(points @ slopes - period / count * rate))
            averages += integrand @ weights / count
        if problem.average_eq is not None:
            rows.append(problem.average_eq(averages, None))
        floors = [np.zeros(row.numel()) for row in rows]
        for each in problem.resources:
            rows.append(casadi.sum2(u[each.index, :] ** each.power) / STAGES - float(each.level))
            floors.append([-np.inf if each.equals is None else 0])
        variables = casadi.veccat(x, u, period)
        program = {"x": variables, "f": self._cost(averages), "g": casadi.vcat(rows)}
        self.solver = casadi.nlpsol("cycle", "ipopt", program, QUIET | {"ipopt.max_iter": 300})
        # These states are all positive, and IPOPT does far better for knowing it.
        ceiling = np.inf if problem.state_bounds is None else problem.state_bounds[1]
        lower, upper = (
            np.concatenate([np.resize(a, x.numel()), np.tile(b, STAGES), [c]])
            for a, b, c in zip((0.0, ceiling), problem.control_bounds, self.periods, strict=True)
        )
        self.limits = {"lbx": lower, "ubx": upper, "lbg": np.concatenate(floors), "ubg": 0}

    def _cost(self, averages):
        objective = self.problem.objective
        return averages if objective is None else objective(averages, None)

    def _roll(self, integrator, start, controls, period):
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # a failure prints all its inputs
                result = integrator(x0=start, p=np.vstack([controls.T, np.full(STAGES, period)]))
        except RuntimeError:  # CVODES gave up, so start from a steady guess
            return np.tile(self.problem.state_guess, (STAGES, 1)), np.full(
                integrator.size1_out("qf"), np.nan
            )
        return np.asarray(result["xf"]).T, np.asarray(result["qf"]).sum(axis=1)

    def solve_from_random(self, random):
        """The claimed cost and the point, from a random control that is rolled out twice."""
        lower, upper = self.problem.control_bounds
        controls = random.uniform(lower, upper, (STAGES, lower.size))
        if random.random() < 0.5:  # square waves find fast cycles that noise almost never does
            turns = (
                random.integers(1, STAGES // 2 + 1) * (np.arange(STAGES)[:, None] + 0.5) / STAGES
            )
            controls = np.where((turns + random.random(lower.size)) % 1 < 0.5, lower, upper)
        period, states = random.uniform(*self.periods), [self.problem.state_guess]
        for _ in range(2):
            states = self._roll(self.rough, states[-1], controls, period)[0]
        states = np.repeat(states, self.elements * DEGREE, axis=0)
        guess = np.concatenate([states.ravel(), controls.ravel(), [period]])
        result = self.solver(x0=guess, **self.limits)
        cost = float(result["f"]) if self.solver.stats()["success"] else np.inf
        return cost, np.asarray(result["x"]).ravel()

    def verified_cost(self, point):
        """The cost of the point's control once an accurate integration has settled on its orbit."""
        size, count = self.problem.state_guess.size, STAGES * self.problem.control_bounds[0].size
        states, controls = [point[-count - 1 - size : -count - 1]], point[-count - 1 : -1]
        for _ in range(50):
            start = states[-1]
            states, means = self._roll(
                self.accurate, start, controls.reshape(STAGES, -1), point[-1]
            )
            if np.allclose(states[-1], start, rtol=1e-7, atol=1e-9):
                break
        return float(np.squeeze(self._cost(means)))
