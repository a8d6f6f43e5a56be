"""The paper on trans-dimensional search: its two problems, and standard tests of `pareto`."""

from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline as NaturalSpline

import jaxctl
from jaxctl.methods import ConeEvolution, FeasibleDirections, TopkisVeinott

from .problems import multiobjective as problems
from .report import panels, print_table, sample_path, save_figure
from .running import in_threads

# Steepest descent converges slowly, and the comparison is of where the models end up.
_LOCAL_STEPS = 3000


def main(quick: bool, output: Path) -> None:
    _quadratics(output)
    cone = jaxctl.Cone.from_weights(*problems.BIOREACTOR_WEIGHTS)
    evolution = ConeEvolution(max_steps=20 if quick else 200)
    coarse = jaxctl.pareto(problems.bioreactor, evolution, cone=cone, control=jaxctl.CubicSpline(3))
    # J2 is ten times J1 on this model, so the plain compromise would be an end of the front.
    start = coarse.compromise(relative=True)
    refined = _refinements(start, [12] if quick else problems.BIOREACTOR_PUBLISHED, quick)
    fronts = {"evolution, p = 12": coarse}
    if not quick:
        _published_start()
        fronts["default method"] = _checked_front(cone)
    print(
        "\nThe bioreactor is reconstructed from a text that has lost its signs. The paper's "
        "absolute figures are not reproduced; only its comparison of the models is."
    )
    _draw_bioreactor(fronts, start, refined, output)
    if not quick:
        _standard_tests()


def _quadratics(output: Path) -> None:
    figure, ((space, criteria),) = panels(1, 2)
    origin, direction = problems.CENTRES[1], problems.CENTRES[0] - problems.CENTRES[1]
    rows = []
    for lower, upper in ((0.0, 1.0), (0.3, 0.7)):
        cone, weights = jaxctl.Cone.from_weights(lower, upper), f"[{lower}, {upper}]"
        for name, method in (("evolution", ConeEvolution()), ("default", None)):
            front = jaxctl.pareto(problems.quadratics, method, cone=cone)
            x = np.asarray(front.x)
            along = (x - origin) @ direction / (direction @ direction)
            off = np.linalg.norm(x - origin - along[:, None] * direction, axis=1).max()
            ends = (f"{along.min():.5f}", f"{along.max():.5f}")
            rows.append((weights, name, len(front), *ends, f"{off:.1e}"))
            style = dict(s=8, label=f"{name}, {weights}", alpha=0.7)
            space.scatter(*x.T, **style)
            criteria.scatter(*np.asarray(front.costs).T, **style)
    header = ("weights", "method", "points", "least w", "greatest w", "distance from the segment")
    print_table("Quadratics", header, rows)
    print("\nThe exact set is w (70, 20) + (1 - w) (10, 70), for w in the interval of weights.")
    space.set(xlabel="x1", ylabel="x2", title="efficient points")
    criteria.set(xlabel="J1", ylabel="J2", title="front")
    criteria.legend(fontsize="small")
    save_figure(figure, output / "quadratics.png")


def _refinements(start: jaxctl.Solution, sizes, quick: bool) -> dict[str, jaxctl.Solution]:
    """Each model's result from the one start. A size of None stands for function space."""
    steps = 100 if quick else _LOCAL_STEPS

    def refine(size: int | None) -> jaxctl.Solution:
        method = FeasibleDirections(steps) if size is None else TopkisVeinott(steps)
        control = None if size is None else jaxctl.CubicSpline(size // 3 - 1)
        options = {"control": control, "guess": start, "progress": False}
        (found,) = jaxctl.pareto(problems.bioreactor, method, **options)
        return found

    names = [f"p/{size or 'infinity'}" for size in sizes]
    refined = dict(zip(names, in_threads("refinements", refine, sizes), strict=True))
    rows = [("compromise", *problems.BIOREACTOR_PUBLISHED_START, *start.cost, start.status.name)]
    for size, (name, found) in zip(sizes, refined.items(), strict=True):
        rows.append((name, *problems.BIOREACTOR_PUBLISHED[size], *found.cost, found.status.name))
    header = ("model", "J1, published", "J2, published", "J1", "J2", "status")
    print_table("Bioreactor, refined from one start", header, rows)
    if "p/infinity" in refined:
        costs = refined["p/infinity"].cost
        better = [
            name
            for name, each in refined.items()
            if np.all(each.cost <= costs) and np.any(each.cost < costs)
        ]
        print(f"\nModels that dominate p/infinity: {', '.join(better) or 'none'}.")
    return refined


def _published_start() -> None:
    spline = NaturalSpline([0, 3, 6, 9], problems.BIOREACTOR_START, bc_type="natural")
    costs = jaxctl.simulate(problems.bioreactor, lambda t: np.clip(spline(t), 0, 1)).cost
    print(
        f"\nThe paper's own compromise control costs ({costs[0]:.4f}, {costs[1]:.4f}) on this "
        f"model; the paper reports {problems.BIOREACTOR_PUBLISHED_START}."
    )


def _checked_front(cone: jaxctl.Cone) -> jaxctl.Front:
    front, rows = jaxctl.pareto(problems.bioreactor, cone=cone, points=8), []
    for weight, costs in problems.BIOREACTOR_CHECKED.items():
        weights = np.array([weight, 1 - weight])
        checked, obtained = weights @ costs, np.min(front.costs @ weights)
        rows.append((weight, checked, obtained, f"{obtained / checked - 1:+.3%}"))
    title = f"Bioreactor, least w J1 + (1 - w) J2 on the default front ({front.status.name})"
    print_table(title, ("w", "checked", "obtained", "excess"), rows)
    return front


def _draw_bioreactor(fronts: dict, start: jaxctl.Solution, refined: dict, output: Path) -> None:
    figure, ((criteria, controls, states),) = panels(1, 3)
    for name, front in fronts.items():
        criteria.plot(*np.asarray(front.costs).T, ".", label=name)
    for name, solution in {"compromise": start, **refined}.items():
        criteria.plot(*solution.cost, "x", label=name)
    last = list(refined)[-1]
    for solution, style in ((start, "--"), (refined[last], "-")):
        times, u, x = sample_path(solution)
        for axes, columns, names in ((controls, u, "u1 u2 u3"), (states, x[:, 2:], "x3 x4")):
            for index, name in enumerate(names.split()):
                label = name if style == "-" else None
                axes.plot(times, columns[:, index], style, color=f"C{index}", label=label)
    criteria.set(xlabel="J1", ylabel="J2", title="bioreactor (reconstructed)")
    controls.set(xlabel="time", ylabel="control", title=f"compromise (dashed) and {last}")
    states.set(xlabel="time", ylabel="state")
    for axes in figure.axes:
        axes.legend(fontsize="x-small")
    save_figure(figure, output / "bioreactor.png")


def _standard_tests() -> None:
    def row(name: str) -> tuple:
        problem, (reference, volume) = problems.STANDARD[name], problems.true_hypervolume(name)
        fronts = (jaxctl.pareto(problem, points=100, seed=k, progress=False) for k in range(10))
        shares = [front.hypervolume(reference) / volume for front in fronts]
        return name, f"{min(shares):.2%}", f"{max(shares):.2%}"

    rows = in_threads("standard tests", row, problems.STANDARD)
    title = "Share of the exact front's hypervolume, with 100 points and 10 seeds"
    print_table(title, ("problem", "least", "greatest"), rows)
