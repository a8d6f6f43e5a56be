"""Size the tank of a heat pump: schedule a week against hourly prices, for each of four tanks.

The prices and the demand are made up. Time is in hours, power in kW and heat in kWh.
"""

import jax.numpy as jnp
import numpy as np

import jaxctl

HOURS = np.arange(168)
noise = np.random.default_rng(3).normal(size=(2, HOURS.size))
daily = 35 * np.sin(np.pi * (HOURS - 12) / 12) + 25 * np.sin(np.pi * (HOURS - 5) / 6)
PRICE = (90 + daily + 10 * noise[0]) / 1000
DEMAND = 300 + 100 * np.cos(np.pi * (HOURS - 7) / 12) + 20 * noise[1]
# What a kWh of tank costs each week.
RENT = 0.01


def hourly(table, t):
    return jnp.asarray(table)[jnp.clip(t.astype(int), 0, HOURS.size - 1)]


def dynamics(t, x, u, args):
    """The pump gives 600 kW for 200, and an electric boiler makes up the rest. The tank leaks."""
    return {"heat": 600 * u["pump"] + u["boiler"] - hourly(DEMAND, t) - x["heat"] / 200}


def week(size):
    return jaxctl.ControlProblem(
        dynamics,
        x0={"heat": size / 2},
        horizon=HOURS.size,
        control_bounds={"pump": (0, 1), "boiler": (0, 500)},
        running_cost=lambda t, x, u, args: hourly(PRICE, t) * (200 * u["pump"] + u["boiler"]),
        state_bounds={"heat": (0, size)},
        terminal_ineq=lambda t, x, args: size / 2 - x["heat"],
        switching=jaxctl.Switching(["pump"], min_dwell=3),
    )


sizes = np.array([1000.0, 2000.0, 4000.0, 8000.0])
weeks = jaxctl.sweep(week, sizes, control=jaxctl.PiecewiseConstant(HOURS.size))
totals = np.where(weeks.success, weeks.cost + RENT * sizes, np.inf)
for size, bill, gap, total in zip(sizes, weeks.cost, weeks.gap, totals, strict=True):
    print(f"{size:5.0f} kWh: bill {bill:7.1f} (gap {gap:.1%}), with the rent {total:7.1f}")
best = int(np.argmin(totals))
print(f"Buy the tank of {sizes[best]:.0f} kWh.")
weeks[best].plot("output/heat_store.png")
