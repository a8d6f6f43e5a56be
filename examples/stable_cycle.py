"""Would cycling a reactor's feeds beat steady operation, and what is the best stable cycle?"""

import dataclasses

import jax.numpy as jnp

import jaxctl


def reactor(t, x, u, args):
    return jnp.array([u[0] - x[0] - x[0] ** 2 * x[1] ** 3, u[1] - x[1] - x[0] ** 2 * x[1] ** 0.5])


problem = jaxctl.PeriodicProblem(
    dynamics=reactor,
    state_guess=[1, 1],
    period=jaxctl.Free(0.1, 10),
    control_bounds=([0, 0], [4, 4]),
    averages=lambda t, x, u, args: x[0] + x[1],  # what is left unreacted
    resources=[jaxctl.MeanControl(0, equals=2), jaxctl.MeanControl(1, equals=2)],
)
stages = jaxctl.PiecewiseConstant(20)

print(jaxctl.pi_test(problem))
print(jaxctl.solve(problem, control=stages))
stable = jaxctl.solve(dataclasses.replace(problem, max_multiplier=1), control=stages)
print(stable)
stable.plot("output/stable_cycle.png")
