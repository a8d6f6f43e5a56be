"""The paper on terminal control: its swarm hybrid, and the default method beside it."""

import dataclasses
from pathlib import Path

import jaxctl
from jaxctl.methods import SwarmHybrid

from .problems.terminal import REFERENCES
from .report import panels, print_table, sample_path, save_figure, solve_once, timed

# The paper puts a node of the drive's control every 0.25; 20 equal pieces put one every 0.2425.
SETUPS = {
    "pendulum": (jaxctl.PiecewiseLinear(100, node_bounds=(-4, 4)), SwarmHybrid()),
    "drive": (jaxctl.PiecewiseLinear(20), SwarmHybrid(penalty_weight=25)),
    "landing": (jaxctl.PiecewiseLinear(15, node_bounds=(0, 0.8)), SwarmHybrid(penalty_weight=10)),
}
# The paper's step of 1e-4. The other two problems are resolved on far fewer steps.
INTEGRATORS = {"landing": jaxctl.Integrator(steps=146)}


def main(quick: bool, output: Path) -> None:
    rows = []
    for name in ["pendulum"] if quick else SETUPS:
        reference, (control, swarm) = REFERENCES[name], SETUPS[name]
        if quick:
            swarm = dataclasses.replace(swarm, population=256, transformations=128, max_steps=300)
        runs = {
            "swarm": timed(solve_once, reference.problem, swarm, control, INTEGRATORS.get(name))
        }
        if not quick:
            runs["default"] = timed(jaxctl.solve, reference.problem)
        for method, (solution, seconds) in runs.items():
            values = (reference.published, reference.checked, solution.cost)
            outcome = (f"{solution.violation:.0e}", solution.success, solution.evaluations, seconds)
            rows.append((name, method, *(f"{value:.10g}" for value in values), *outcome))
        _draw(name, {method: run[0] for method, run in runs.items()}, output)

    header = ("problem", "method", "published", "checked", "obtained", "miss", "success")
    print_table("Terminal control", (*header, "evaluations", "seconds"), rows)
    print("\n`published` is the paper's swarm. Times include compilation.")
    for name, reference in REFERENCES.items():
        if reference.note:
            print(f"{name}: {reference.note}.")


def _draw(name: str, solutions: dict, output: Path) -> None:
    figure, ((control_axes, state_axes, cost_axes),) = panels(1, 3)
    for (method, solution), style in zip(solutions.items(), ("-", "--"), strict=False):
        times, controls, states = sample_path(solution)
        control_axes.plot(times, controls, style, label=method)
        for i, state in enumerate(states.T, 1):
            state_axes.plot(times, state, style, color=f"C{i + 1}", label=f"x{i}, {method}")
    cost_axes.plot(solutions["swarm"].history.cost, label="swarm's best member")
    cost_axes.axhline(REFERENCES[name].checked, color="gray", linestyle=":", label="checked")
    control_axes.set(xlabel="time", ylabel="control", title=name)
    state_axes.set(xlabel="time", ylabel="state")
    cost_axes.set(xlabel="generation", ylabel="cost")
    for axes in figure.axes:
        axes.legend(fontsize="small")
    save_figure(figure, output / f"{name}.png")
