"""Control a plant whose friction is a neural network: an Equinox module goes in `args`."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxctl

# An untrained network stands in for one that was fitted to data.
friction = eqx.nn.MLP(2, "scalar", 16, 1, activation=jnp.tanh, key=jax.random.key(0))

problem = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, network: jnp.array([x[1], u[0] - network(x)]),
    x0=[0, 0],
    horizon=3,
    control_bounds=(-2, 2),
    running_cost=lambda t, x, u, network: u @ u,
    terminal_eq=lambda t, x, network: x - jnp.array([1, 0]),
    args=friction,
)
solution = jaxctl.solve(problem, control=jaxctl.PiecewiseLinear(12))
assert solution.success
print(solution)
