"""The useful share of Newton steps on the path for an accelerator, which is forced on a CPU."""

import dataclasses
import os
from unittest import mock

import jax
import numpy as np

import jaxctl
from jaxctl.batching import _batch, _refilling
from paper_repro.problems.terminal import pendulum

from .measuring import on_one_core, timed
from .warm_loop import STAGES, first_guess

CASES = _refilling.LEAST_LANES * _refilling.ITEMS_PER_LANE  # an accelerator's default batch
SPREADS = (0.1, 0.5, 2.0)


def _swept():
    """For each spread: the successes, the shares without and with refilling, and the seconds."""
    method, control = jaxctl.methods.InteriorPoint(), jaxctl.PiecewiseConstant(STAGES)
    guess = jaxctl.solve(pendulum, method, control=control, guess=first_guess)
    loop, shares = _batch.refilled_loop, []

    def watched(test, step, *rest):
        def counted(fixed, carry, busy):
            jax.debug.callback(lambda share: shares.append(float(share)), busy.mean())
            return step(fixed, carry, busy)

        return loop(test, counted, *rest)

    def build(angle):
        return dataclasses.replace(pendulum, x0=[angle, 0.0])

    def measured(spread):
        shares.clear()
        angles = 5 + np.linspace(-spread, spread, CASES)
        result, seconds = timed(jaxctl.sweep, build, angles, method, control=control, guess=guess)
        waiting = np.mean(result.evaluations) / np.max(result.evaluations)
        return np.sum(result.success), waiting, np.mean(shares or np.nan), seconds

    with mock.patch.object(_batch, "refilled_loop", watched):
        measured(0.0)
        return [measured(spread) for spread in SPREADS]


def run():
    in_turn = on_one_core(_swept)[0]
    with mock.patch.dict(os.environ, JAXCTL_ACCELERATOR="1"):
        in_lanes = on_one_core(_swept)[0]
    rows = [("angles", "successes", "useful if none is refilled", "useful", "time over a CPU's")]
    for spread, (*_, alone), found in zip(SPREADS, in_turn, in_lanes, strict=True):
        cells = (f"{found[1]:.0%}", f"{found[2]:.0%}", f"{found[3] / alone:.1f}")
        rows.append((f"5 ± {spread:g}", f"{found[0]}/{CASES}", *cells))
    return rows
