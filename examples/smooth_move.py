"""Move a lift through a floor's sensor to rest, in least time, with a limit on its jerk."""

import jax.numpy as jnp

import jaxctl

problem = jaxctl.ControlProblem(
    dynamics=lambda t, x, u, args: {"height": x["speed"], "speed": u["acceleration"]},
    x0={"height": 0.0, "speed": 0.0},
    horizon=jaxctl.Free(1, 10),
    control_bounds={"acceleration": (-1, 1)},
    terminal_cost=lambda t, x, args: t,
    terminal_eq=lambda t, x, args: jnp.array([x["height"] - 1, x["speed"]]),
    rate_limit=jaxctl.RateLimit(-2, 2, initial=0, final=0),
    waypoints=[jaxctl.Waypoint(jaxctl.Free(0.1, 9), eq=lambda t, x, args: x["height"] - 0.5)],
)
solution = jaxctl.solve(problem)
print(solution)
solution.plot("output/smooth_move.png")
