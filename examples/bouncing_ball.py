"""Push a ball down for half a second, as gently as makes it bounce back to its first height."""

import jaxctl


def flying(t, x, u, args):
    return {"height": x["speed"], "speed": -9.81 - (u["push"] if len(u) else 0.0)}


problem = jaxctl.PhasedProblem(
    [
        jaxctl.Phase(
            flying, 0.5, {"push": (0, 50)}, running_cost=lambda t, x, u, _: u["push"] ** 2
        ),
        jaxctl.Phase(
            flying,
            jaxctl.Free(0.01, 2),
            end_eq=lambda t, x, args: x["height"],
            jump=lambda t, x, args: {"height": 0.0, "speed": -0.8 * x["speed"]},
        ),
        jaxctl.Phase(flying, jaxctl.Free(0.01, 2), end_eq=lambda t, x, args: x["speed"]),
    ],
    x0={"height": 10.0, "speed": 0.0},
    terminal_eq=lambda t, x, args: x["height"] - 10,
)
solution = jaxctl.solve(problem)
print(solution)
fall = solution.phases[1]
print(f"It lands at {fall.state(fall.start_time + fall.horizon)['speed']:.4f} m/s.")
solution.plot("output/bouncing_ball.png")
