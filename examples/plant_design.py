"""Tune a spring with Optax, by differentiating the optimal cost of a move."""

import jax
import jax.numpy as jnp
import optax

import jaxctl


def least_effort(stiffness):
    problem = jaxctl.ControlProblem(
        dynamics=lambda t, x, u, args: jnp.array([x[1], u[0] - stiffness * x[0] - x[1] / 2]),
        x0=[-1, 0],
        horizon=2,
        control_bounds=(-5, 5),
        running_cost=lambda t, x, u, args: u @ u,
        terminal_eq=lambda t, x, args: x - jnp.array([1, 0]),
    )
    method, control = jaxctl.methods.InteriorPoint(), jaxctl.PiecewiseLinear(8)
    return jaxctl.solve(problem, method, control=control).cost


effort_and_slope = jax.jit(jax.value_and_grad(least_effort))
optimiser, stiffness = optax.sgd(0.3), jnp.asarray(0.5, float)
state = optimiser.init(stiffness)
for step in range(21):
    effort, slope = effort_and_slope(stiffness)
    if step % 5 == 0:
        print(f"stiffness {stiffness:.4f}: effort {effort:.5f}, slope {slope:+.5f}")
    change, state = optimiser.update(slope, state)
    stiffness = optax.apply_updates(stiffness, change)
assert abs(slope) < 1e-2
