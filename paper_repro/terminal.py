"""The paper on terminal control: its swarm hybrid, and the default method beside it."""

import dataclasses
from pathlib import Path

import jaxctl
from jaxctl.methods import InteriorPoint, SwarmHybrid

from .problems.terminal import REFERENCES
from .report import marked_cost, panels, print_table, sample_path, save_figure
from .running import FEWER_RUNS, best_and_median, in_threads, solver

# The paper puts a node of the drive's control every 0.25; 20 equal pieces put one every 0.2425.
SETUPS = {
    "pendulum": (jaxctl.PiecewiseLinear(100, node_bounds=(-4, 4)), SwarmHybrid()),
    "drive": (jaxctl.PiecewiseLinear(20), SwarmHybrid(penalty_weight=25)),
    "landing": (jaxctl.PiecewiseLinear(15, node_bounds=(0, 0.8)), SwarmHybrid(penalty_weight=10)),
}


def main(quick: bool, output: Path) -> None:
    names, rows = ["pendulum"] if quick else list(SETUPS), []
    swarms = _swarms(names, quick)
    rivals = [{}] if quick else in_threads("others", lambda n: _others(n, swarms[n][0]), names)
    for name, others in zip(names, rivals, strict=True):
        best, median = swarms[name]
        reference = REFERENCES[name]
        costs = (marked_cost(each) for each in (best, median, *others.values()))
        rows.append((name, reference.published, reference.checked, *costs, f"{best.violation:.0e}"))
        _draw(name, {"swarm": best, **others}, output)

    header = ("problem", "published", "checked", "best", "median", *rivals[0], "best's miss")
    print_table("Terminal control", header, rows)
    print("\n`best` and `median` are over the seeds of the paper's swarm.")
    for name, reference in REFERENCES.items():
        if reference.note:
            print(f"{name}: {reference.note}.")


def _swarms(names: list[str], quick: bool) -> dict[str, tuple]:
    """The best and the median run on each problem."""
    small, solvers = dict(population=256, transformations=128, max_steps=300) if quick else {}, {}
    for name in names:
        control, swarm = SETUPS[name]
        swarm = dataclasses.replace(swarm, **small)
        solvers[name] = solver(REFERENCES[name].problem, swarm, control)
    runs = [(name, seed) for seed in range(1 if quick else FEWER_RUNS) for name in names]
    found = in_threads("terminal", lambda run: solvers[run[0]](run[1]), runs)
    return {name: best_and_median(found[i :: len(names)]) for i, name in enumerate(names)}


def _others(name: str, best: jaxctl.Solution) -> dict[str, jaxctl.Solution]:
    problem = REFERENCES[name].problem
    unclipped = jaxctl.PiecewiseLinear(SETUPS[name][0].intervals)
    refined = jaxctl.solve(problem, InteriorPoint(), control=unclipped, guess=best, progress=False)
    return {"then Newton": refined, "default": jaxctl.solve(problem, progress=False)}


def _draw(name: str, solutions: dict, output: Path) -> None:
    figure, ((control_axes, state_axes, cost_axes),) = panels(1, 3)
    for (method, solution), style in zip(solutions.items(), ("-", ":", "--"), strict=False):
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
