"""The field's problems: the default with no guess, against one CasADi solve from a good guess."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

import jaxctl

from .measuring import on_one_core, timed, timed_cold
from .peer import Peer
from .problems import field, large

PLOT = Path(__file__).parent.parent / "docs" / "work-precision.png"
REFERENCES = field.REFERENCES | large.REFERENCES
TOLERANCES = field.TOLERANCES | large.TOLERANCES
ELEMENTS = (10, 20, 40, 80, 160)
# These have checked values of seven digits, so their errors can be plotted.
PLOTTED = ("cstr", "bryson-denham", "hypersensitive")
PIECES = (10, 20, 40, 80, 160)


def _straightened(solution):
    """A guess as an expert would make it, with the right ends, mean control and free values."""
    horizon = float(solution.horizon)
    times = np.linspace(0, horizon, 201)
    states, mean = np.asarray(solution.state(times)), np.mean(solution.control(times), axis=0)
    guess = SimpleNamespace(
        horizon=horizon,
        args=solution.args,
        state=lambda t: states[0] + t / horizon * (states[-1] - states[0]),
        control=lambda t: mean,
    )
    return guess, np.abs(states).max(axis=0)


def measure(name):
    """Pairs of seconds and relative error: for the default, for CasADi, and for fixed controls."""
    problem, checked = REFERENCES[name].problem, REFERENCES[name].checked

    def with_jaxctl(*method, **options):
        cold = timed_cold(jaxctl.solve, problem, *method, **options)[1]
        solution, warm = timed(jaxctl.solve, problem, *method, **options)
        error = (solution.cost - checked) / abs(checked) if solution.success else np.nan
        return solution, (cold, warm, float(error))

    solution, default = with_jaxctl(**field.SETTINGS.get(name, {}))
    peers, fixed = [], []
    for elements in ELEMENTS:
        peer, building = timed(Peer, problem, *_straightened(solution), elements)
        cold = building + timed(peer.solve)[1]
        cost, warm = timed(peer.solve)
        peers.append((cold, warm, (cost - checked) / abs(checked)))
        if name not in PLOTTED and _is_hit(name, peers[-1]):
            break
    for pieces in PIECES * (name in PLOTTED):
        fixed.append(with_jaxctl(control=jaxctl.PiecewiseLinear(pieces))[1])
    return default, peers, fixed


def _is_hit(name, run):
    return abs(run[2]) <= TOLERANCES.get(name, 1e-4)


def run():
    results = {name: on_one_core(measure, name)[0] for name in REFERENCES}
    columns = [f"{side} {time} (s)" for side in ("jaxctl", "CasADi") for time in ("cold", "warm")]
    rows = [("problem", *columns, "CasADi's elements", "jaxctl's warm time over CasADi's")]
    for name, ((cold, warm, error), peers, _) in results.items():
        assert error <= TOLERANCES.get(name, 1e-4), name
        cells = ("misses", "", "", "")
        for elements, peer in reversed(list(zip(ELEMENTS, peers, strict=False))):
            if _is_hit(name, peer):
                cells = (f"{peer[0]:.2f}", f"{peer[1]:.2g}", elements, f"{warm / peer[1]:.1f}")
        rows.append((name, f"{cold:.1f}", f"{warm:.2g}", *cells))
    _draw(results)
    return rows


def _draw(results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(PLOTTED)), PLOTTED, strict=True):
        default, peers, fixed = results[name]
        for runs, style, label in (
            (peers, "s-", "CasADi, from a good guess"),
            (fixed, "o-", "jaxctl, PiecewiseLinear(n)"),
            ([default], "*", "jaxctl, default"),
        ):
            _, seconds, errors = np.transpose(runs)
            axes.loglog(seconds, np.abs(errors), style, label=label)
        axes.set(title=name, xlabel="warm time (s)")
    figure.axes[0].set_ylabel("relative error of the cost")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(PLOT, dpi=90)
