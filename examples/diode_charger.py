"""Charge a capacitor through a resistor and a diode, whose current an algebraic equation fixes."""

import jax.numpy as jnp

import jaxctl


def voltage_law(t, x, u, args):
    return u["source"] - x["current"] - 0.1 * jnp.arcsinh(x["current"] / 1e-3) - x["charge"]


problem = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, args: {"charge": x["current"]},
    x0={"charge": 0.0},
    horizon=2,
    control_bounds={"source": (0, 5)},
    running_cost=lambda t, x, u, args: x["current"] ** 2,
    terminal_eq=lambda t, x, args: x["charge"] - 1,
    algebraic=jaxctl.Algebraic(voltage_law, {"current": 0.1}),
)
solution = jaxctl.solve(problem)
print(solution)  # a steady current wastes least
solution.plot("output/diode_charger.png")
