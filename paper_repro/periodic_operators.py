"""The thesis's Tables 1 and 2: two selections, two crossovers and six mutations."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxctl
from jaxctl.methods import GeneticAlgorithm, Stall
from jaxctl.methods import operators as ops

from .problems.periodic import REFERENCES
from .report import panels, print_table, save_figure
from .running import FEWER_RUNS, in_threads

VARIANTS = {"a": ops.Tournament(replacement=False), "b": ops.NonlinearRank()}
CROSSOVERS = {"uniform": ops.UniformCrossover(), "arithmetic": ops.ArithmeticCrossover()}
MUTATIONS = {
    f"{name}, {scope}": kind(scope=scope)
    for name, kind in [("additive", ops.NormalMutation), ("non-uniform", ops.NonUniformMutation)]
    for scope in ("all", "one", "each")
}
SETTINGS = {"P1": dict(max_steps=3000, stop=Stall(500, 1e-6)), "P4": dict(max_steps=2000)}

# The thesis's means of five runs: a row for each crossover, a column for each mutation. The text
# separates the halves of each table from their captions; variant a is taken to come first, which
# agrees with its counts of wins (b in 8 of 12 on P1, a in 9 of 12 on P4).
PUBLISHED = {
    ("P1", "a"): [
        [-0.195844, -0.194973, -0.195518, -0.193725, -0.192614, -0.192539],
        [-0.195835, -0.193647, -0.195583, -0.192933, -0.191268, -0.191374],
    ],
    ("P1", "b"): [
        [-0.196174, -0.195863, -0.195930, -0.193732, -0.192169, -0.193321],
        [-0.196025, -0.194682, -0.194418, -0.190329, -0.190570, -0.191609],
    ],
    ("P4", "a"): [
        [0.925275, 0.906249, 0.898040, 0.939936, 0.962006, 0.904188],
        [1.037443, 0.913621, 0.916561, 1.089759, 1.032055, 1.006824],
    ],
    ("P4", "b"): [
        [0.943493, 0.864310, 0.925440, 0.942773, 0.931550, 0.891508],
        [1.046720, 0.948622, 0.920899, 1.116167, 1.068042, 1.014363],
    ],
}


class _NumberedCrossover(ops.Crossover):
    """The crossover with a traced number, so that one compiled run serves a whole table."""

    number: jax.Array

    def __call__(self, first, second, program, key):
        return jax.lax.switch(
            self.number, [lambda c=c: c(first, second, program, key) for c in CROSSOVERS.values()]
        )


class _NumberedMutation(ops.Mutation):
    number: jax.Array

    def propose(self, z, progress, key):
        options = [lambda m=m: m(z, progress, key) for m in MUTATIONS.values()]
        return jax.lax.switch(self.number, options)


def compare_operators(quick: bool, output: Path) -> None:
    runs, names, variants = (1, ["P1"], "a") if quick else (FEWER_RUNS, list(SETTINGS), "ab")

    def run(case: tuple[str, str]) -> np.ndarray:
        settings = dict(max_steps=20) if quick else SETTINGS[case[0]]
        return _costs(case[0], VARIANTS[case[1]], settings, runs).mean(axis=-1).ravel()

    cases = list(itertools.product(names, variants))
    obtained = dict(zip(cases, in_threads("operators", run, cases), strict=True))
    for table, name in enumerate(names, 1):
        means, header = {}, ["crossover", "mutation"]
        for variant in variants:
            means[variant] = np.ravel(PUBLISHED[name, variant]), obtained[name, variant]
            header += [f"{variant}, published", f"{variant}, obtained"]
        columns = np.concatenate(list(means.values())).T
        pairs = itertools.product(CROSSOVERS, MUTATIONS)
        rows = [
            (*pair, *(f"{v:.6f}" for v in row)) for pair, row in zip(pairs, columns, strict=True)
        ]
        checked = REFERENCES[name].checked
        print_table(
            f"Table {table}: {name}, means of {runs} runs (checked {checked})", header, rows
        )
        _draw(name, means, output)


def _costs(name: str, selection: ops.Selection, settings: dict, runs: int) -> np.ndarray:
    """Verified costs by crossover, mutation and run; NaN for a run that failed."""

    # Under vmap every member would pay for all six mutations, and wait for the slowest orbit.
    @jax.jit
    def one_run(crossover, mutation, key):
        method = GeneticAlgorithm(
            selection=selection,
            crossover=_NumberedCrossover(crossover),
            mutation=_NumberedMutation(mutation, scope="all", rate=1),
            **settings,
        )
        control = jaxctl.PiecewiseConstant(20)
        solution = jaxctl.solve(REFERENCES[name].problem, method, control=control, seed=key)
        return jnp.where(solution.success, solution.cost, jnp.nan)

    shape = (len(CROSSOVERS), len(MUTATIONS), runs)
    crossovers, mutations, _ = np.indices(shape).reshape(3, -1)
    keys = jax.random.split(jax.random.key(0), crossovers.size)
    return np.reshape(
        [float(one_run(*run)) for run in zip(crossovers, mutations, keys, strict=True)], shape
    )


def _draw(name: str, means: dict, output: Path) -> None:
    figure, (row,) = panels(1, len(CROSSOVERS))
    for i, (axes, crossover) in enumerate(zip(row, CROSSOVERS, strict=True)):
        for colour, (variant, both) in enumerate(means.items()):
            published, obtained = np.reshape(both, (2, len(CROSSOVERS), -1))[:, i]
            axes.plot(published, list(MUTATIONS), f"xC{colour}", label=f"{variant}, published")
            axes.plot(obtained, list(MUTATIONS), f"oC{colour}", label=f"{variant}, obtained")
        axes.axvline(REFERENCES[name].checked, color="gray", linestyle=":", label="checked")
        axes.set(xlabel="mean cost", title=f"{name}, {crossover} crossover")
        axes.locator_params(axis="x", nbins=4)
    row[-1].legend(fontsize="x-small")
    save_figure(figure, output / f"{name}_operators.png")
