"""Size a damper together with its control: `Free` in `args` makes a design parameter."""

import jax.numpy as jnp

import jaxctl

problem = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, args: jnp.array([x[1], u[0] - x[0] - args["damping"] * x[1]]),
    x0=[1, 0],
    horizon=6,
    control_bounds=(-0.3, 0.3),
    running_cost=lambda t, x, u, args: x @ x + u @ u,
    terminal_cost=lambda t, x, args: args["price"] * args["damping"],
    args={"damping": jaxctl.Free(0, 5), "price": 0.5},
)
solution = jaxctl.solve(problem, control=jaxctl.PiecewiseLinear(12))
assert solution.success
print(f"cost {solution.cost:.5f} with damping {solution.args['damping']:.4f}")
