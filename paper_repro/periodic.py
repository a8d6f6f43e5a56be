"""The thesis on periodic control: its examples, its three tables and its figures."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp

import jaxctl
from jaxctl.methods import GeneticAlgorithm, ProjectedGradient, ShiftedPenalty
from jaxctl.methods import operators as ops

from .periodic_operators import compare_operators
from .problems.periodic import REFERENCES, STEADY
from .report import marked_cost, panels, print_table, sample_path, save_figure, solve_once, timed

STAGES = jaxctl.PiecewiseConstant(20)
_RANK, _LEVEL = ops.NonlinearRank(), ops.LevelPenalty()

# For each example, the thesis's algorithm and the operators with which it did best. It ran P3 and
# P10 for 10,000 generations; the other budgets are its own.
EVOLUTION = {
    "P1": GeneticAlgorithm(20, 3000, mutation=ops.NormalMutation(scope="all")),
    "P2": GeneticAlgorithm(
        20, 2000, crossover=ops.PointCrossover(), mutation=ops.BoundaryMutation(scope="one")
    ),
    "P3": GeneticAlgorithm(20, 2000, crossover=ops.ArithmeticCrossover()),
    "P4": GeneticAlgorithm(20, 2000, _RANK, mutation=ops.NormalMutation(scope="one")),
    "P5": GeneticAlgorithm(20, 1000, _RANK),
    "P6": GeneticAlgorithm(
        20, 500, crossover=ops.PointCrossover(), mutation=ops.BoundaryMutation()
    ),
    "P7": GeneticAlgorithm(20, 3000, _RANK),
    "P8": GeneticAlgorithm(
        20,
        1000,
        crossover=ops.ArithmeticCrossover(),
        mutation=ops.NormalMutation(scope="one"),
        penalty=_LEVEL,
    ),
    "P9": GeneticAlgorithm(20, 500, _RANK, penalty=_LEVEL),
    "P10": GeneticAlgorithm(20, 2000, penalty=_LEVEL),
}

# Table 3: earlier gradient methods as the thesis quotes them, and its own evolutionary results.
# For P1 it prints -0.19697, but its text, its Table 1 and its percentage all give -0.196397.
TABLE_3 = {
    "P1": (-0.195, -0.196397),
    "P2": (-0.0923, -0.0968),
    "P3": (-0.7433, -0.771062),
    "P4": (0.9522, 0.802253),
    "P5": (0.3234, 0.241378),
    "P6": (-0.225, -0.272907),
    "P7": (-0.0692, -0.145961),
    "P9": (-0.127, -0.187652),
}
PI_TESTED = ("P1", "P10", "P12")
CLOSE = 1e-3


def main(quick: bool, output: Path) -> None:
    results = {
        name: _run_example(name, quick, output) for name in (["P1"] if quick else REFERENCES)
    }
    _print_examples(results)
    _print_table_3(results)
    _print_verdicts(results)
    compare_operators(quick, output)


def _run_example(name: str, quick: bool, output: Path) -> dict:
    """Each way of solving one example, as a pair of the solution and its seconds."""
    problem = REFERENCES[name].problem
    runs = {"steady": timed(jaxctl.steady_state, problem)}
    if name in PI_TESTED:
        test = jaxctl.pi_test(problem)
        print(f"\n{name}: {test}")
        save_figure(test.plot(), output / f"{name}_pi.png")
    if name in EVOLUTION:
        method = dataclasses.replace(EVOLUTION[name], max_steps=100) if quick else EVOLUTION[name]
        runs["evolution"] = timed(solve_once, problem, method, STAGES)
        # P9's equality takes longer to meet.
        local = ShiftedPenalty(max_steps=5000 if name == "P9" else 1000)
        guess = runs["evolution"][0]
    else:
        local, guess = ProjectedGradient(), _disturbed(runs["steady"][0], problem.period)
    runs["gradient"] = timed(jaxctl.solve, problem, local, control=STAGES, guess=guess)
    if not quick:
        runs["default"] = timed(jaxctl.solve, problem, control=STAGES)
    print(f"{name}:", ", ".join(f"{way} {marked_cost(run[0])}" for way, run in runs.items()))
    _draw(name, {method: run[0] for method, run in runs.items() if method != "steady"}, output)
    return runs


def _disturbed(steady, period: float):
    """The steady control with a small oscillation, which is how the thesis starts on P12."""
    level = steady.control(0.0)
    phases = jnp.pi / 2 * jnp.arange(level.size)
    return lambda t: level * (1 + 0.05 * jnp.sin(2 * jnp.pi * t / period + phases))


def _print_examples(results: dict) -> None:
    methods = ("steady", "evolution", "gradient", "default")
    rows, times = [], []
    for name, runs in results.items():
        steady, *cycles = (marked_cost(runs[m][0]) if m in runs else None for m in methods)
        reference = REFERENCES[name]
        rows.append((name, STEADY[name], steady, reference.published, reference.checked, *cycles))
        times.append((name, *(runs[m][1] if m in runs else None for m in methods)))
    header = ("example", "steady, checked", "steady", "published", "checked", *methods[1:])
    print_table("The examples, on 20 constant stages", header, rows)
    print("\n`gradient` starts from `evolution`, which makes the thesis's hybrid; on P12 it starts")
    print("near the steady state. Example 11 is unavailable: its equations are lost from the text.")
    print_table("Seconds, compilation included", ("example", *methods), times)


def _print_table_3(results: dict) -> None:
    rows = []
    for name, (earlier, published) in TABLE_3.items():
        if name in results:
            found = results[name]["evolution"][0]
            gains = (f"{(earlier - cost) / abs(earlier):.1%}" for cost in (published, found.cost))
            rows.append((name, earlier, published, marked_cost(found), *gains))
    header = ("example", "earlier", "published", "obtained", "gain, published", "gain, obtained")
    print_table("Table 3: evolution against earlier gradient methods", header, rows)


def _print_verdicts(results: dict) -> None:
    rows = []
    for name, runs in results.items():
        reference = REFERENCES[name]
        best = min((float(run[0].cost) for run in runs.values() if run[0].success), default=jnp.inf)
        gap = (best - reference.published) / abs(reference.published)
        verdict = "not reproduced" if gap > CLOSE else "beaten" if gap < -CLOSE else "reproduced"
        rows.append((name, reference.published, best, verdict, reference.note or None))
    header = ("example", "published", "best verified", "verdict", "note")
    print_table(f"Published values, to {CLOSE:.1%}", header, rows)


def _draw(name: str, solutions: dict, output: Path) -> None:
    method = min(solutions, key=lambda m: (not solutions[m].success, float(solutions[m].cost)))
    times, controls, states = sample_path(solutions[method])
    figure, ((control_axes, state_axes), (phase_axes, cost_axes)) = panels(2, 2)
    for axes, symbol, curves in ((control_axes, "u", controls), (state_axes, "x", states)):
        for i, curve in enumerate(curves.T, 1):
            axes.plot(times, curve, label=f"{symbol}{i}")
        axes.set(xlabel="time")
        axes.legend(fontsize="small")
    phase_axes.plot(states[:, 0], states[:, 1])
    phase_axes.set(xlabel="x1", ylabel="x2")
    phase_axes.locator_params(nbins=5)
    searched, first = next(iter(solutions.items()))
    cost_axes.plot(first.history.cost, label=searched)
    cost_axes.axhline(REFERENCES[name].checked, color="gray", linestyle=":", label="checked")
    cost_axes.set(xlabel="step", ylabel="best cost")
    cost_axes.legend(fontsize="small")
    figure.suptitle(f"{name}: the best cycle ({method}), cost {marked_cost(solutions[method])}")
    save_figure(figure, output / f"{name}.png")
