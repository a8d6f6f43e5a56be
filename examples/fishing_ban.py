"""Open and close a fishery at most four times, to hold predators and prey near balance."""

import jaxctl


def dynamics(t, x, u, args):
    return {
        "prey": x["prey"] * (1 - x["predators"] - 0.4 * u["fishing"]),
        "predators": x["predators"] * (x["prey"] - 1 - 0.2 * u["fishing"]),
    }


problem = jaxctl.ControlProblem(
    dynamics,
    x0={"prey": 0.5, "predators": 0.7},
    horizon=12,
    control_bounds={"fishing": (0, 1)},
    running_cost=lambda t, x, u, args: (x["prey"] - 1) ** 2 + (x["predators"] - 1) ** 2,
    switching=jaxctl.Switching(["fishing"], max_switches=4, min_dwell=0.1),
)
solution = jaxctl.solve(problem)
print(solution)
solution.plot("output/fishing_ban.png")
