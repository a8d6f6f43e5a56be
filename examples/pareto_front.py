"""Trade the settling of a van der Pol oscillator against the effort that it takes."""

import jax.numpy as jnp

import jaxctl

problem = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, args: jnp.array([(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]),
    x0=[0.0, 1.0],
    horizon=5.0,
    control_bounds=(-0.3, 1.0),
    running_cost=lambda t, x, u, args: jnp.array([x @ x, u @ u]),
)
front = jaxctl.pareto(problem, points=20, control=jaxctl.PiecewiseConstant(10))
print(front)
front.plot("output/pareto_front.png")

balanced = front.compromise(relative=True)
print(balanced)
balanced.plot("output/pareto_compromise.png")
