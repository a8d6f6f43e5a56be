"""Problems for closing the loop."""

import jax.numpy as jnp
import numpy as np

from jaxctl import ControlProblem

# The running cost of a converged CasADi controller over these steps.
INTERVAL, STEPS, CHECKED = 0.02, 100, 1948.77


def cart_pole_rates(x, u, xp=jnp):
    """The set-up of acados's pendulum on a cart."""
    sine, cosine = xp.sin(x[1]), xp.cos(x[1])
    inertia, push = 1.1 - 0.1 * cosine**2, u[0] - 0.08 * sine * x[3] ** 2
    return [
        x[2],
        x[3],
        (push + 0.981 * cosine * sine) / inertia,
        (push * cosine + 10.791 * sine) / (0.8 * inertia),
    ]


def cart_pole_error(x):
    return 1000 * (x[0] ** 2 + x[1] ** 2) + 0.01 * (x[2] ** 2 + x[3] ** 2)


cart_pole = ControlProblem(
    lambda t, x, u, args: jnp.array(cart_pole_rates(x, u)),
    [0, np.pi, 0, 0],
    0.8,
    (-80, 80),
    running_cost=lambda t, x, u, args: cart_pole_error(x) + 0.01 * u[0] ** 2,
    terminal_cost=lambda t, x, args: cart_pole_error(x),
)


def uncertain_pole(pole, reach=None):
    return ControlProblem(
        lambda t, x, u, args: pole * x + u,
        [1.0],
        1,
        (-np.inf, np.inf),
        running_cost=lambda t, x, u, args: u[0] ** 2,
        terminal_cost=lambda t, x, args: 10 * x[0] ** 2,
        terminal_ineq=reach and (lambda t, x, args: jnp.array([x[0], -x[0]]) - reach),
    )
