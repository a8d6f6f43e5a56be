"""MPC of a pendulum: on a mismatched, noisy plant, on many at once, and tuned by gradient."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jaxctl

INTERVAL, TIMES = 0.1, 0.1 * np.arange(40)


def upright(x, u, gravity):
    return jnp.array([x[1], gravity * jnp.sin(x[0]) + u[0]])


problem = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, args: upright(x, u, gravity=1.0),
    x0=[0.5, 0.0],
    horizon=1.5,
    control_bounds=(-3, 3),
    running_cost=lambda t, x, u, args: x[0] ** 2 + args["effort"] * u[0] ** 2,
    args={"effort": 0.1},
)
mpc = jaxctl.MPC(problem, INTERVAL)
first = mpc.init()


def closed_loop(effort, gravity, key):
    """The angles and controls of a plant with its own gravity, measured with noise."""

    def advance(carry, inputs):
        (memory, x), (t, noise) = carry, inputs
        u, memory = mpc.step(memory, t, x + noise, {"effort": effort})
        halfway = x + INTERVAL / 2 * upright(x, u, gravity)
        return (memory, x + INTERVAL * upright(halfway, u, gravity)), (x[0], u[0])

    noise = 0.02 * jax.random.normal(key, (TIMES.size, 2))
    return jax.lax.scan(advance, (first, jnp.array([0.5, 0.0])), (TIMES, noise))[1]


figure, (single, many, tuning) = pyplot.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
keys, gravities = jax.random.split(jax.random.key(0), 200), np.linspace(1.3, 0.7, 200)
angles, controls = jax.vmap(closed_loop, (None, 0, 0))(0.1, gravities, keys)
print(f"Every plant ends within {np.abs(angles[:, -1]).max():.3f} of upright.")
single.plot(TIMES, angles[0], label="angle")
single.step(TIMES, controls[0], where="post", label="control")
single.set(title="30% more gravity than the model", xlabel="time")
single.legend()
many.plot(TIMES, angles.T, color="C0", alpha=0.1)
many.set(title="200 plants", xlabel="time", ylabel="angle")


@jax.jit
@jax.value_and_grad
def true_cost(log_effort):
    angles, controls = closed_loop(jnp.exp(log_effort), gravities[0], keys[0])
    return INTERVAL * jnp.sum(angles**2 + 0.1 * controls**2)


optimizer, log_effort, costs = optax.adam(0.2), jnp.log(jnp.ones(())), []
state = optimizer.init(log_effort)
for _ in range(25):
    cost, slope = true_cost(log_effort)
    update, state = optimizer.update(slope, state)
    log_effort, costs = log_effort + update, [*costs, cost]
print(f"Tuning takes the cost from {costs[0]:.3f} to {costs[-1]:.3f}.")
tuning.semilogy(costs)
tuning.set(title="the weight on effort, tuned", xlabel="step", ylabel="closed-loop cost")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/closed_loop.png", dpi=150)
