"""The three problems of the paper on terminal control. `published` is its swarm's result."""

import jax.numpy as jnp

import jaxctl

from . import Reference

PENDULUM_SWITCHES = (0.98244286, 4.55036911)

pendulum = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, args: jnp.array([x[1], u[0] - jnp.sin(x[0])]),
    x0=[5.0, 0.0],
    horizon=5.0,
    control_bounds=(-1.0, 1.0),
    terminal_cost=lambda t, x, args: x @ x,
)

drive = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, args: jnp.array([x[1], u[0] - x[1] ** 2]),
    x0=[0.0, 0.0],
    horizon=4.85,
    control_bounds=(-2.0, 2.0),
    running_cost=lambda t, x, u, args: u[0] ** 2,
    terminal_eq=lambda t, x, args: x - jnp.array([3.12, 0.0]),
)


def _descent(t, x, u, args):
    _, speed, angle = x
    drag = 0.01 + 0.3 * u[0] ** 2
    braking = 1.6208 * drag * speed**2
    return jnp.array(
        [
            jnp.cos(angle) / braking,
            (-1 / speed - jnp.sin(angle) / (braking * speed)) / 0.01,
            (u[0] / (drag * speed**2) - jnp.cos(angle) / (braking * speed**2)) / 0.01,
        ]
    )


landing = jaxctl.ControlProblem(
    dynamics=_descent,
    x0=[0.0, 2.19901, 0.0],
    horizon=0.2185,
    control_bounds=(0.08, 0.417),
    terminal_cost=lambda t, x, args: -x[0],
    terminal_eq=lambda t, x, args: x[1:] - jnp.array([1.009905, 0.0]),
)

REFERENCES = {
    "pendulum": Reference(pendulum, 11.908013767, 11.90551, "published is below the optimum"),
    "drive": Reference(drive, 2.465441, 2.4659),
    "landing": Reference(landing, -1.98307, -1.9689, "the model's signs are reconstructed"),
}

# How near the checked value counts as reaching it.
TOLERANCES = {"pendulum": 1e-6, "drive": 2.46548 / 2.465441 - 1, "landing": 1 - 1.9829 / 1.98307}
