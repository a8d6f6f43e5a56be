"""What the tests run in processes of their own, where devices and precision can differ."""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import jaxctl
from jaxctl.methods import Sharded
from jaxctl.sweeping._kernel import Kernel
from paper_repro.problems.terminal import pendulum

from .families import (
    EVOLUTION,
    NEWTON,
    SPLINE,
    TARGETS,
    nearest_point,
    regulator,
    regulator_cases,
    tank,
    valve,
)


def watch_blocks():
    """A list that gains each case that this process solves."""
    solved, solve = [], Kernel.solve
    Kernel.solve = lambda self, block: solved.extend(block) or solve(self, block)
    return solved


def four_devices(folder):
    assert jax.local_device_count() == 4
    cases = regulator_cases(11)
    jaxctl.sweep(regulator, cases, NEWTON, control=SPLINE, batch_size=9).save(folder / "cases")
    jaxctl.sweep(nearest_point, TARGETS, Sharded(EVOLUTION)).save(folder / "nested")
    jaxctl.solve(nearest_point(0.25), Sharded(EVOLUTION)).save(folder / "population")
    graph = jax.jit(lambda: jaxctl.solve(nearest_point(0.25), Sharded(EVOLUTION)).cost).lower()
    (folder / "population.txt").write_text(graph.as_text())


def one_of_two(folder, port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    solved = watch_blocks()
    result = jaxctl.sweep(nearest_point, TARGETS, NEWTON, batch_size=5, checkpoint=folder / "kept")
    result.save(folder / f"result{rank}")
    np.save(folder / f"solved{rank}", solved)
    tenths = jaxctl.PiecewiseConstant(10)
    jaxctl.sweep(valve, np.array([0.3, 0.6, 0.8]), control=tenths).save(folder / f"valves{rank}")
    try:
        jaxctl.sweep(nearest_point, TARGETS + int(rank), NEWTON)
    except ValueError as error:
        (folder / f"refusal{rank}").write_text(str(error))


def killed_in_third_batch(folder):
    rename = os.replace

    def rename_or_die(draft, target):
        if target.parent == folder and len(list(folder.glob("cases-*"))) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        rename(draft, target)

    os.replace = rename_or_die
    jaxctl.sweep(nearest_point, TARGETS, NEWTON, batch_size=3, checkpoint=folder)


def single_precision(folder):
    jaxctl.sweep(nearest_point, TARGETS).save(folder / "static")
    jaxctl.solve(pendulum).save(folder / "control")
    jaxctl.solve(tank(1.0), NEWTON, control=jaxctl.PiecewiseConstant(4)).save(folder / "periodic")


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
