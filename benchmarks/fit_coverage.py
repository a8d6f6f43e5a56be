"""How often a fit's 95% intervals hold the truth, on simulated data."""

import numpy as np

import jaxctl

FITS = 500
TRUTH = {"k1": 0.7, "k2": 0.25, "start": 2.0}
TIMES, NOISE = np.linspace(0.5, 12, 12), 0.05
# The keywords of `fit`, and whether the intervals are profiles.
VARIANTS = {
    "noise estimated": ({}, False),
    "noise given": ({"noise": NOISE}, False),
    "profile": ({}, True),
    "Huber's loss, with 2 outliers in 24": ({"loss": "huber"}, False),
}


def dynamics(t, x, u, args):
    return {"A": -args["k1"] * x["A"], "B": args["k1"] * x["A"] - args["k2"] * x["B"]}


def exact(k1, k2, start):
    first, second = np.exp(-k1 * TIMES), np.exp(-k2 * TIMES)
    return start * np.stack([first, k1 / (k2 - k1) * (first - second)], axis=1)


def coverage(options, profile, count=FITS):
    """For each parameter, the share of so many fits whose interval holds its true value."""
    draw, held = np.random.default_rng(0), []
    unknown = {
        "k1": jaxctl.Free(1e-3, 1e2),
        "k2": jaxctl.Free(1e-3, 1e2),
        "start": jaxctl.Free(0, 9),
    }
    for seed in range(count):
        errors = draw.normal(0, NOISE, (TIMES.size, 2))
        if options.get("loss") == "huber":
            errors.flat[draw.choice(errors.size, 2, replace=False)] *= 10
        run = jaxctl.Experiment(
            TIMES, exact(**TRUTH) + errors, lambda args: {"A": args["start"], "B": 0.0}
        )
        fit = jaxctl.fit(dynamics, run, unknown, seed=seed, **options)
        ends = fit.intervals(profile=profile)
        held.append(
            [fit.success and ends[k][0] <= value <= ends[k][1] for k, value in TRUTH.items()]
        )
    return np.mean(held, axis=0)


def run():
    rows = [(name, *(f"{s:.1%}" for s in coverage(*each))) for name, each in VARIANTS.items()]
    return [("intervals", *(f"`{name}`" for name in TRUTH)), *rows]
