"""Bring a pendulum as near to rest as a weak motor allows, with no initial guess."""

import jax.numpy as jnp

import jaxctl

problem = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, args: jnp.array([x[1], u[0] - jnp.sin(x[0])]),
    x0=[5.0, 0.0],
    horizon=5.0,
    control_bounds=(-1.0, 1.0),
    terminal_cost=lambda t, x, args: x @ x,
)
solution = jaxctl.solve(problem)
print(solution)
solution.plot("output/pendulum.png")
print("Wrote output/pendulum.png")
