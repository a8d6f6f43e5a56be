"""Turn a mass round without passing a wall (Bryson and Denham). The exact cost is 40/9."""

import jax.numpy as jnp
import numpy as np

import jaxctl

problem = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, args: jnp.array([x[1], u[0]]),
    x0=[0, 1],
    horizon=1,
    control_bounds=(-np.inf, np.inf),
    running_cost=lambda t, x, u, args: u[0] ** 2 / 2,
    terminal_eq=lambda t, x, args: x - jnp.array([0, -1]),
    state_bounds=(-np.inf, [0.1, np.inf]),
)
solution = jaxctl.solve(problem)
print(solution)
print("furthest position:", solution.state(np.linspace(0, 1, 10_001))[:, 0].max())
