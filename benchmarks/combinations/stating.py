"""A drawn problem as a user would state it, in its random units. Any number may be traced."""

import jax.numpy as jnp
import numpy as np

import jaxctl

from . import plant

STATES, CONTROLS = ("place", "speed"), ("push", "aid")
ALGEBRAIC = ("pressure", "acid")


def problem_of(structure, n, order=1):
    """With an `order` of -1, every list of names is reversed."""
    if "robust" not in structure and "worst" not in structure:
        return _Statement(structure, n, order, 1.0).problem()

    def build(case):
        spread = jnp.asarray(n["spreads"])[case["row"]]
        return _Statement(structure, n, order, 1 + 1e5 * 10 ** -case["pH"] * spread).problem()

    cases = {"pH": n["acidity"], "row": n["row"]}
    if "worst" in structure:
        return jaxctl.RobustProblem(build, cases, "worst")
    return jaxctl.RobustProblem(build, cases, weights=n["weights"])


class _Statement:
    """Its functions take the user's units, and compute in those of order one."""

    def __init__(self, structure, n, order, case_gain):
        self.structure, self.n, self.order, self.case_gain = structure, n, order, case_gain
        self.is_named, self.time = "names" in structure, n["time_unit"]

    def problem(self):
        n, structure, time = self.n, self.structure, self.time
        args = {"gain": n["gain"]}
        shared = {"x0": self._written(STATES, n["x0"] * n["state_unit"], -1), "args": args}
        shared["start_time"] = time * n["start"]
        if "target" in structure:
            shared["terminal_eq"] = lambda t, x, args: self._miss(x) * n["state_unit"]
        else:
            weight = n["cost_unit"] * plant.TARGET_WEIGHT
            shared["terminal_cost"] = lambda t, x, args: weight * jnp.sum(self._miss(x) ** 2)
        if "phases" in structure:
            first = n["split"] - n["start"]
            phases = [
                jaxctl.Phase(duration=time * first, jump=self._bounced, **self._regime(0)),
                jaxctl.Phase(duration=self._horizon(first), **self._regime(1)),
            ]
            return jaxctl.PhasedProblem(phases, **shared)
        if "waypoints" in structure:
            is_free = "free_visit" in structure
            visit = jaxctl.Free(*time * n["visit_range"]) if is_free else time * n["visit"]
            args |= {"visit": visit} if is_free else {}
            shared["waypoints"] = self._waypoints(visit)
        if "switching" in structure:
            valve = CONTROLS[1] if self.is_named else 1
            shared["switching"] = jaxctl.Switching([valve], max_switches=plant.MOST_SWITCHES)
        return jaxctl.ControlProblem(horizon=self._horizon(), **self._regime(0), **shared)

    def _horizon(self, spent=0.0):
        if "free_horizon" in self.structure:
            return jaxctl.Free(*self.time * (self.n["horizon_range"] - spent))
        return self.time * (self.n["horizon"] - spent)

    def _regime(self, phase):
        n, structure, way = self.n, self.structure, 1 if phase else -1
        lower, upper = (n[side] * n["control_unit"] for side in ("lower", "upper"))
        pairs = [(lower[i], upper[i]) for i in range(2)]
        regime = {
            "dynamics": lambda t, x, u, args: self._rates(phase, t, x, u, args),
            "running_cost": self._running_cost,
            "control_bounds": self._written(CONTROLS, pairs, way)
            if self.is_named
            else (lower, upper),
        }
        if "algebraic" in structure:
            guess = self._written(ALGEBRAIC, 0.1 * n["algebraic_unit"], way)
            regime["algebraic"] = jaxctl.Algebraic(self._equations, guess)
        if "bounds" in structure:
            top, others = (
                n["top_speed"] * n["state_unit"][1],
                [np.inf] * 2 * ("algebraic" in structure),
            )
            unnamed = (-np.inf, [np.inf, top, *others])
            regime["state_bounds"] = {STATES[1]: (-np.inf, top)} if self.is_named else unnamed
        if "rate" in structure:
            rate = n["rate"] * n["control_unit"][0] / self.time
            sides = [
                {CONTROLS[0]: s * rate} if self.is_named else [s * rate, s * np.inf]
                for s in (-1, 1)
            ]
            regime["rate_limit"] = jaxctl.RateLimit(*sides)
        if "curfew" in structure:
            regime["path_ineq"] = self._curfew
        if "breakpoints" in structure:
            regime["breakpoints"] = [self.time * n["load"]] if phase else None
        return regime

    def _waypoints(self, visit):
        n = self.n

        def toll(t, x, args):
            return n["cost_unit"] * plant.VISIT_WEIGHT * (self._state(x)[1] - n["visit_speed"]) ** 2

        def gate(t, x, args):
            return (self._state(x)[0] - n["gate_place"]) * n["state_unit"][0]

        kind = "ineq" if {"robust", "worst"} & self.structure.features else "eq"
        return [
            jaxctl.Waypoint(visit, cost=toll),
            jaxctl.Waypoint(self.time * n["gate"], **{kind: gate}),
        ]

    def _written(self, names, values, way):
        if not self.is_named:
            return values
        return {names[i]: values[i] for i in range(2)[:: way * self.order]}

    def _read(self, names, given, unit, first=0):
        values = [given[name] for name in names] if self.is_named else given[first : first + 2]
        return jnp.asarray(values) / self.n[unit]

    def _state(self, x):
        return self._read(STATES, x, "state_unit")

    def _miss(self, x):
        return self._state(x) - self.n["target"]

    def _is_after(self, name, t):
        return t > self.time * self.n[name]

    def _rates(self, phase, t, x, u, args):
        n, force = self.n, 0.0
        if "algebraic" in self.structure:
            force += self._read(ALGEBRAIC, x, "algebraic_unit", 2)[1]
        if "load" in self.structure:
            force += jnp.where(self._is_after("load", t), n["drag"], 0.0)
        pushed = n["b"][phase] @ self._read(CONTROLS, u, "control_unit")
        rates = n["a"][phase] @ self._state(x) + args["gain"] * self.case_gain * pushed
        return self._written(
            STATES, (rates + np.array([0, 1]) * force) * n["state_unit"] / self.time, 1
        )

    def _equations(self, t, x, u, args):
        """Each is nonlinear, with one root, which is linear in the state and the control."""
        n, state, z = self.n, self._state(x), self._read(ALGEBRAIC, x, "algebraic_unit", 2)
        push = self._read(CONTROLS, u, "control_unit")[0]
        gap = z[0] - n["coupling"][1:] @ jnp.append(state, push)
        second = (z[1] - n["coupling"][0] * z[0]) * (1 + state[0] ** 2)
        return jnp.array([gap + gap**3, second]) * n["equation_unit"]

    def _running_cost(self, t, x, u, args):
        n, (push, aid), effort = self.n, self._read(CONTROLS, u, "control_unit"), 1.0
        if "tariff" in self.structure:
            effort = jnp.where(self._is_after("tariff", t), n["dearer"], 1.0)
        has_valve = "switching" in self.structure
        cost = effort * push**2 + aid * (
            plant.valve_price(n, t / self.time) if has_valve else effort * aid
        )
        cost += plant.STATE_WEIGHT * jnp.sum(self._state(x) ** 2) + plant.standing_cost(
            self.structure
        )
        return cost * n["cost_unit"] / self.time

    def _curfew(self, t, x, u, args):
        fence = self.n["fence"] + jnp.where(self._is_after("curfew", t), plant.LIFTED, 0.0)
        return (self._state(x)[0] - fence) * self.n["state_unit"][0]

    def _bounced(self, t, x, args):
        kept = self._state(x) * jnp.array([1.0, self.n["bounce"]])
        return self._written(STATES, kept * self.n["state_unit"], 1)
