"""The brachistochrone: `Free` makes the horizon a decision variable."""

import jax.numpy as jnp

import jaxctl


def bead(t, x, u, args):
    """The state is (across, height, speed), and the control the angle from straight down."""
    return jnp.array([x[2] * jnp.sin(u[0]), -x[2] * jnp.cos(u[0]), 9.80665 * jnp.cos(u[0])])


problem = jaxctl.ControlProblem(
    dynamics=bead,
    x0=[0, 10, 0],
    horizon=jaxctl.Free(0.5, 10),
    control_bounds=(0, jnp.pi),
    terminal_cost=lambda t, x, args: t,
    terminal_eq=lambda t, x, args: x[:2] - jnp.array([10, 5]),
)
print(jaxctl.solve(problem))
