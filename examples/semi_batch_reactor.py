"""From measured runs of a semi-batch reactor to a running controller.

B is fed into a batch of A. They react to the product C, which more B spoils. Unreacted B is a
hazard, so it is limited. The units are hours, m^3, kmol, kJ/mol and kelvin.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxctl
from jaxctl import Free


def reactions(x, u, args):
    coldness = (1 / u["T"] - 1 / 333) / 8.314e-3
    wanted = args["k1"] * jnp.exp(-args["E1"] * coldness) * x["A"] * x["B"]
    unwanted = args["k2"] * jnp.exp(-args["E2"] * coldness) * x["C"] * x["B"]
    return wanted, unwanted


def dynamics(t, x, u, args):
    (wanted, unwanted), dilution = reactions(x, u, args), u["F"] / x["V"]
    return {
        "A": -wanted - dilution * x["A"],
        "B": -wanted - unwanted + dilution * (4 - x["B"]),
        "C": wanted - unwanted - dilution * x["C"],
        "V": u["F"],
    }


def charge(concentration):
    return {"A": concentration, "B": 0.0, "C": 0.0, "V": 1.0}


# 1. Fit the kinetics. Each run began with its own, unknown, concentration of A.
runs = [
    jaxctl.Experiment.from_csv(
        path,
        lambda args: charge(args["A0"]),
        time="hours",
        controls=["F", "T"],
        args={"A0": Free(0.5, 3)},
    )
    for path in sorted(Path(__file__).with_name("reactor_runs").glob("*.csv"))
]
unknown = {"k1": Free(1e-3, 1e3), "E1": Free(10, 150), "k2": Free(1e-3, 1e3), "E2": Free(10, 150)}
fit = jaxctl.fit(dynamics, runs, unknown, noise={"A": 0.01, "B": 0.005, "C": 0.01})
print(fit)
fit.plot("output/semi_batch_fit.png")


# 2. Find the feed and temperature that make the most C, and are safe for every draw of the fit.
def lost_product(t, x, u, args):
    wanted, unwanted = reactions(x, u, args)
    return (unwanted - wanted) * x["V"]


def batch(args, horizon=2.0):
    return jaxctl.ControlProblem(
        dynamics,
        charge(1.5),
        horizon,
        control_bounds={"F": (0, 0.7), "T": (310, 350)},
        running_cost=lost_product,
        state_bounds={"B": (-np.inf, 0.3), "V": (0, 1.45)},
        args=args,
    )


draws = fit.cases(8)
recipe = jaxctl.solve(jaxctl.RobustProblem(batch, draws), control=jaxctl.PiecewiseConstant(10))
print(f"The recipe makes {-recipe.cost:.4f} kmol on average ({recipe.status.name}).")

# 3. The real plant's catalyst has aged, so B builds up under the recipe.
plant = batch({**fit.args, "k1": 0.7 * fit.args["k1"]})
open_loop = jaxctl.simulate(plant, recipe)


# 4. Close the loop. Only B and the volume are measured, and the filter tracks the catalyst.
def sensors(t, x, u, args):
    return {"B": x["B"], "V": x["V"]}


model = batch(fit.args, horizon=1.0)
estimator = jaxctl.Estimator(
    model,
    sensors,
    noise={"B": 0.002, "V": 0.001},
    drift=1e-3,
    spread={"A": 0.02, "B": 1e-3, "C": 1e-3, "V": 1e-3},
    track={"k1": (1.0, 0.1)},
)
closed_loop = jaxctl.MPC(model, 0.05, soft=100.0).run(2.0, plant, estimator=estimator)
closed_loop.plot("output/semi_batch_loop.png")

times = np.linspace(0, 2, 401)
for name, flown in (("recipe", open_loop), ("controller", closed_loop)):
    peak = flown.state(times)["B"].max()
    print(f"On the plant, the {name} makes {-flown.cost:.4f} kmol, and B peaks at {peak:.3f}.")
