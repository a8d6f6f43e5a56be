"""The thesis on periodic control: its examples, its three tables and its figures."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp

import jaxctl
from jaxctl.methods import GeneticAlgorithm, ProjectedGradient, ShiftedPenalty
from jaxctl.methods import operators as ops

from .periodic_operators import compare_operators
from .problems.periodic import REFERENCES, STEADY
from .report import marked_cost, panels, print_table, sample_path, save_figure
from .running import FEWER_RUNS, RUNS, best_and_median, in_threads, solver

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
# An orbit of these takes many integration steps, so they get fewer runs and gradient steps.
DEAR, DEAR_STEPS = ("P3", "P7", "P9", "P10"), 1500
PI_TESTED = ("P1", "P10", "P12")
CLOSE = 1e-3


def main(quick: bool, output: Path) -> None:
    names = ["P1"] if quick else list(REFERENCES)
    longest_first = sorted(names, key=lambda name: name not in DEAR)
    runs = in_threads("periodic", lambda name: _run_example(name, quick), longest_first)
    results = {name: runs[longest_first.index(name)] for name in names}
    for name, example in results.items():
        if example.pi_test is not None:
            print(f"\n{name}: {example.pi_test}")
            save_figure(example.pi_test.plot(), output / f"{name}_pi.png")
        _draw(name, example, output)
    _print_examples(results)
    _print_table_3(results)
    _print_verdicts(results)
    compare_operators(quick, output)


class _Example(NamedTuple):
    """The best and the median of each stage's runs. P12 has no evolution."""

    steady: jaxctl.Solution
    pi_test: Any
    evolution: tuple
    hybrid: tuple


def _run_example(name: str, quick: bool) -> _Example:
    problem, options = REFERENCES[name].problem, {"control": STAGES, "progress": False}
    steady = jaxctl.steady_state(problem)
    test = jaxctl.pi_test(problem) if name in PI_TESTED else None
    if name not in EVOLUTION:
        guess = _disturbed(steady, problem.period)
        found = jaxctl.solve(problem, ProjectedGradient(), guess=guess, **options)
        return _Example(steady, test, (None, None), (found, found))
    method = dataclasses.replace(EVOLUTION[name], max_steps=100) if quick else EVOLUTION[name]
    evolve = solver(problem, method, STAGES)
    runs = 1 if quick else FEWER_RUNS if name in DEAR else RUNS
    evolved = [evolve(seed) for seed in range(runs)]
    gradient = ShiftedPenalty(max_steps=DEAR_STEPS) if name in DEAR else ShiftedPenalty()
    refined = [jaxctl.solve(problem, gradient, guess=each, **options) for each in evolved]
    return _Example(steady, test, best_and_median(evolved), best_and_median(refined))


def _disturbed(steady, period: float):
    """The steady control with a small oscillation, which is how the thesis starts on P12."""
    level = steady.control(0.0)
    phases = jnp.pi / 2 * jnp.arange(level.size)
    return lambda t: level * (1 + 0.05 * jnp.sin(2 * jnp.pi * t / period + phases))


def _print_examples(results: dict) -> None:
    rows = []
    for name, example in results.items():
        cycles = (each and marked_cost(each) for each in (*example.evolution, *example.hybrid))
        rows.append((name, REFERENCES[name].published, REFERENCES[name].checked, *cycles))
    runs = (f"{way}, {which}" for way in ("evolution", "hybrid") for which in ("best", "median"))
    print_table(
        "The examples, on 20 constant stages", ("example", "published", "checked", *runs), rows
    )
    print("\nEach evolutionary run starts a gradient method, which makes the hybrid. On P12 that")
    print("starts near the steady state. The equations of example 11 are lost.")
    rows = [
        (name, STEADY[name], marked_cost(example.steady), example.hybrid[0].horizon)
        for name, example in results.items()
    ]
    print_table("Steady states", ("example", "checked", "obtained", "best hybrid's period"), rows)


def _print_table_3(results: dict) -> None:
    rows = []
    for name, (earlier, published) in TABLE_3.items():
        if name in results:
            found = results[name].evolution[0]
            gains = (f"{(earlier - cost) / abs(earlier):.1%}" for cost in (published, found.cost))
            rows.append((name, earlier, published, marked_cost(found), *gains))
    header = ("example", "earlier", "published", "obtained", "gain, published", "gain, obtained")
    print_table("Table 3: evolution against earlier gradient methods", header, rows)


def _print_verdicts(results: dict) -> None:
    rows = []
    for name, example in results.items():
        reference, runs = REFERENCES[name], (example.evolution[0], example.hybrid[0])
        best = min((float(run.cost) for run in runs if run and run.success), default=jnp.inf)
        gap = (best - reference.published) / abs(reference.published)
        verdict = "not reproduced" if gap > CLOSE else "beaten" if gap < -CLOSE else "reproduced"
        rows.append((name, reference.published, best, verdict, reference.note or None))
    header = ("example", "published", "best verified", "verdict", "note")
    print_table(f"Published values, to {CLOSE:.1%}", header, rows)


def _draw(name: str, example: _Example, output: Path) -> None:
    best = example.hybrid[0]
    times, controls, states = sample_path(best)
    figure, ((control_axes, state_axes), (phase_axes, cost_axes)) = panels(2, 2)
    for axes, symbol, curves in ((control_axes, "u", controls), (state_axes, "x", states)):
        for i, curve in enumerate(curves.T, 1):
            axes.plot(times, curve, label=f"{symbol}{i}")
        axes.set(xlabel="time")
        axes.legend(fontsize="small")
    phase_axes.plot(states[:, 0], states[:, 1])
    phase_axes.set(xlabel="x1", ylabel="x2")
    phase_axes.locator_params(nbins=5)
    first = example.evolution[0] or best
    cost_axes.plot(first.history.cost, label="gradient" if first is best else "evolution")
    cost_axes.axhline(REFERENCES[name].checked, color="gray", linestyle=":", label="checked")
    cost_axes.set(xlabel="step", ylabel="best cost")
    cost_axes.legend(fontsize="small")
    figure.suptitle(f"{name}: the hybrid's best cycle, cost {marked_cost(best)}")
    save_figure(figure, output / f"{name}.png")
