"""Where does cycling a reactor's temperature beat holding it steady?

A wanted second-order reaction competes with a first-order one that makes waste. The control is
the wanted rate constant, and the waste rate is `waste * control ** exponent`.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxctl


def dynamics(t, x, u, args):
    wanted = u[0] * x[0] ** 2
    wasted = args["waste"] * u[0] ** args["exponent"] * x[0]
    return jnp.array([1 - x[0] - wanted - wasted, wanted - x[1]])


def reactor(case):
    return jaxctl.PeriodicProblem(
        dynamics=dynamics,
        state_guess=[0.3, 0.2],
        period=jaxctl.Free(0.1, 5.0),
        control_bounds=(1.0, 5.0),
        averages=lambda t, x, u, args: -x[1],
        args=case,
    )


waste, exponent = np.meshgrid(np.linspace(0.5, 2.5, 6), np.linspace(0.55, 0.95, 6))
cases = {"waste": waste.ravel(), "exponent": exponent.ravel()}

cycles = jaxctl.sweep(reactor, cases, control=jaxctl.PiecewiseConstant(12))
steady = jax.lax.map(lambda case: jaxctl.steady_state(reactor(case)), cases)
gain = np.where(cycles.success & steady.success, 100 * (cycles.cost / steady.cost - 1), np.nan)

print(cycles)
best = np.nanargmax(gain)
print(
    f"Cycling gains most at waste {waste.flat[best]:.2f} and exponent {exponent.flat[best]:.2f}: "
    f"{gain[best]:.1f}% more product, with a period of {cycles.horizon[best]:.2f}."
)

figure, axes = pyplot.subplots(layout="constrained")
cells = axes.pcolormesh(waste, exponent, gain.reshape(waste.shape))
figure.colorbar(cells, label="gain in product from cycling (%)")
axes.set(xlabel="waste rate", ylabel="waste exponent")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/cycling_gain_map.png", dpi=150)
