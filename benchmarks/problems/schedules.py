"""Linear on/off schedules, each with a MILP of its own that shares no code with jaxctl.

Units fill leaking stores against a price, while a demand empties them. Time is in steps, over each
of which the data hold, so the stores' exact recursion is known in closed form.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxctl


class Plant(NamedTuple):
    """`gains[s, j]` is what unit j adds to store s. The first also gets up to `backup`."""

    price: np.ndarray
    demand: np.ndarray  # a row for each store
    sizes: np.ndarray
    leaks: np.ndarray
    gains: np.ndarray
    draws: np.ndarray
    backup: float
    rules: dict

    @property
    def control(self):
        return jaxctl.PiecewiseConstant(len(self.price))

    def problem(self):
        steps, units = len(self.price), len(self.draws)
        names = [f"unit{j}" for j in range(units)]

        def at(table, t):
            return jnp.asarray(table)[..., jnp.clip(t.astype(int), 0, steps - 1)]

        def on(u):
            return jnp.stack([u[name] for name in names])

        def dynamics(t, x, u, args):
            backup = u.get("backup", 0.0) * np.eye(len(self.sizes))[0]
            return self.gains @ on(u) + backup - at(self.demand, t) - self.leaks * x

        def bill(t, x, u, args):
            return at(self.price, t) * (self.draws @ on(u) + u.get("backup", 0.0))

        backup = {"backup": (0, self.backup)} if self.backup else {}
        return jaxctl.ControlProblem(
            dynamics,
            self.sizes / 2,
            steps,
            dict.fromkeys(names, (0, 1)) | backup,
            running_cost=bill,
            state_bounds=(0 * self.sizes, self.sizes),
            terminal_ineq=lambda t, x, args: self.sizes / 2 - x,
            switching=jaxctl.Switching(names, **self.rules),
        )


def _daily(rng, steps):
    """The hourly price and demand of a heat store."""
    hours = np.arange(steps)
    price = 90 + 35 * np.sin(np.pi * (hours - 12) / 12) + 25 * np.sin(np.pi * (hours - 5) / 6)
    price += 10 * rng.normal(size=steps)
    return price / 1e3, 300 + 100 * np.cos(np.pi * (hours - 7) / 12) + 20 * rng.normal(size=steps)


def week(size):
    """A heat pump, a boiler and a tank of `size` kWh, with a dwell of 3 hours."""
    price, demand = _daily(np.random.default_rng(3), 168)
    one = np.ones(1)
    return Plant(
        price,
        demand[None],
        size * one,
        one / 200,
        600 * one[None],
        200 * one,
        500.0,
        {"min_dwell": 3},
    )


def drawn(seed):
    """Up to 336 steps, three units and two stores, under a random choice of rules."""
    rng = np.random.default_rng(seed)
    steps, units = rng.choice([24, 48, 96, 168, 336]), rng.integers(1, 4)
    stores = rng.integers(1, min(units, 2) + 1)
    price, demand = _daily(rng, steps)
    feeds = np.arange(stores)[:, None] == np.arange(units) % stores
    gains = feeds * rng.uniform(0.7, 1.3, units) * 650 / feeds.sum(axis=1, keepdims=True)
    demand = np.stack([np.roll(demand, 6 * store) for store in range(stores)])
    kind = rng.integers(4)
    if kind == 0:
        rules = {"min_dwell": int(rng.integers(2, 4))}
    else:
        rules = {key: rng.integers(1, 5, units).tolist() for key in ("min_on", "min_off")}
        rules["initial"] = rng.integers(0, 2, units).tolist()
    if kind >= 2:
        rules["start_cost"] = rng.uniform(0, 8, units).tolist()
    if kind == 3:
        rules["max_on"] = rng.integers(6, 13, units).tolist()
    sizes, leaks = rng.uniform(2000, 8000, stores), 1 / rng.uniform(50, 500, stores)
    draws = gains.sum(axis=0) / rng.uniform(2.5, 3.5, units)
    return Plant(price, demand, sizes, leaks, gains, draws, rng.choice([0.0, 500.0]), rules)


def reference(plant, **options):
    """SciPy's result. The variables are each unit's on, up and down, the backup, and the stores."""
    steps, (stores, units), rules = len(plant.price), plant.gains.shape, plant.rules
    eye, earlier = sparse.eye_array(steps).tocsr(), sparse.eye_array(steps, k=-1)
    first, rows, blocks = np.eye(steps)[0], [], 3 * units + 1 + stores

    def add(parts, lower, upper):
        wide = [parts.get(block, 0 * next(iter(parts.values()))) for block in range(blocks)]
        rows.append(LinearConstraint(sparse.hstack(wide), lower, upper))

    def last(count):
        return sum(sparse.eye_array(steps, k=-back) for back in range(count))

    def own(key, unit, default):
        return np.broadcast_to(rules.get(key, default), units)[unit]

    lower, upper, cost = (
        np.zeros((blocks, steps)),
        np.ones((blocks, steps)),
        np.zeros((blocks, steps)),
    )
    dwell = rules.get("min_dwell", 1)
    for j in range(units):
        on, up, down = 3 * j, 3 * j + 1, 3 * j + 2
        change, before = (eye - earlier).tolil(), own("initial", j, 0) * first
        change[0, 0] = "initial" in rules
        add({on: sparse.csr_array(change), up: -eye, down: eye}, before, before)
        add({up: last(max(dwell, own("min_on", j, 1))), on: -eye}, -np.inf, 0)
        add({down: last(max(dwell, own("min_off", j, 1))), on: eye}, -np.inf, 1)
        if "max_on" in rules:
            add({on: last(own("max_on", j, 0) + 1)}, -np.inf, own("max_on", j, 0))
        if dwell > 1:
            upper[up : down + 1, np.r_[:dwell, steps - dwell + 1 : steps]] = 0
        for other in range(units):  # one's switch keeps the others' away
            if dwell > 1 and other != j:
                near = last(dwell) - eye
                add({up: eye, down: eye, 3 * other + 1: near, 3 * other + 2: near}, -np.inf, 1)
        cost[on], cost[up] = plant.price * plant.draws[j], own("start_cost", j, 0)
    cost[3 * units], upper[3 * units] = plant.price, plant.backup
    for s, (size, leak) in enumerate(zip(plant.sizes, plant.leaks, strict=True)):
        keep, level = np.exp(-leak), 3 * units + 1 + s
        gain = (1 - keep) / leak
        parts = {3 * j: -gain * plant.gains[s, j] * eye for j in range(units)}
        parts |= {3 * units: -gain * (s == 0) * eye, level: eye - keep * earlier}
        given = keep * size / 2 * first - gain * plant.demand[s]
        add(parts, given, given)
        upper[level], lower[level, -1] = size, size / 2
    is_whole = np.repeat(np.arange(blocks) < 3 * units, steps)
    limits = Bounds(lower.ravel(), upper.ravel())
    return milp(
        cost.ravel(), constraints=rows, integrality=is_whole, bounds=limits, options=options
    )
