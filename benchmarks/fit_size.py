"""How a fit's time and memory grow with the runs and the samples."""

import numpy as np
from scipy.integrate import odeint

import jaxctl

from .measuring import on_one_core, timed

SIZES = ((1, 100), (1, 1000), (1, 10_000), (1, 40_000), (10, 25), (100, 25), (400, 25))
TRUTH = {"k1": 0.5, "k2": 0.2}


def dynamics(t, x, u, args):
    made = args["k1"] * x["A"] ** 2
    return {"A": u["F"] - made, "B": made - args["k2"] * x["B"]}


def simulated_run(samples, draw):
    """Its feed changes at every sample, and its first A is unknown."""
    times, feeds = 0.5 * np.arange(samples), draw.uniform(0, 2, samples)
    states = [np.array([draw.uniform(1, 3), 0.0])]

    def rates(x, t, feed):
        return [*dynamics(t, {"A": x[0], "B": x[1]}, {"F": feed}, TRUTH).values()]

    for feed in feeds[:-1]:
        states.append(odeint(rates, states[-1], [0, 0.5], (feed,))[-1])
    return jaxctl.Experiment(
        times,
        states + draw.normal(0, 0.02, (samples, 2)),
        lambda args: {"A": args["A0"], "B": 0.0},
        control=(times, {"F": feeds}),
        args={"A0": jaxctl.Free(0, 9)},
    )


def warm_seconds(runs, samples):
    draw = np.random.default_rng(0)
    experiments = [simulated_run(samples, draw) for _ in range(runs)]
    unknown = dict.fromkeys(TRUTH, jaxctl.Free(1e-3, 1e2))
    jaxctl.fit(dynamics, experiments, unknown)
    fit, seconds = timed(jaxctl.fit, dynamics, experiments, unknown, seed=1)
    assert fit.success and all(abs(fit.args[k] - TRUTH[k]) < 4 * fit.std[k] for k in TRUTH)
    return seconds


def run():
    rows = [("runs", "samples in each", "warm (s)", "for each sample (ms)", "memory (MB)")]
    for runs, samples in SIZES:
        seconds, memory = on_one_core(warm_seconds, runs, samples)
        each = 1e3 * seconds / (runs * samples)
        rows.append((runs, f"{samples:,}", f"{seconds:.2f}", f"{each:.2f}", f"{memory:.0f}"))
    return rows
