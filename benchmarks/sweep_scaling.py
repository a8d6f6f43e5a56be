"""Time and peak memory of a sweep of linear-quadratic problems, as the number of cases grows.

Each count runs in a fresh process, on whichever devices JAX finds there, a GPU included.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Sequence

HEADER = (
    "cases",
    "devices",
    "first call, with compilation (s)",
    "sweep (s)",
    "per case (ms)",
    "peak host memory (MB)",
    "of which results (MB)",
    "successes",
    "largest relative error",
)


def measure(count: int) -> tuple[str, ...]:
    # Imported here, so that the parent process does not reserve a GPU's memory.
    import jax
    import numpy as np

    import jaxctl
    from jaxctl._support._devices import is_accelerator
    from jaxctl.sweeping._kernel import default_batch_size

    def regulator(case):
        return jaxctl.ControlProblem(
            dynamics=lambda t, x, u, args: case[0] * x + u,
            x0=case[1],
            horizon=1.0,
            control_bounds=(-10, 10),
            running_cost=lambda t, x, u, args: x @ x + u @ u,
        )

    def timed(cases):
        began = time.perf_counter()
        result = jaxctl.sweep(
            regulator, cases, jaxctl.methods.InteriorPoint(), control=jaxctl.CubicSpline(6)
        )
        return result, time.perf_counter() - began

    cases = np.random.default_rng(0).uniform([-1, 0.5], [1, 2], (count, 2))
    # An accelerator compiles for its batch size, so there the first call needs full batches.
    first = timed(cases[: default_batch_size() if is_accelerator() else 1])[1]
    result, seconds = timed(cases)
    rate, start = cases.T
    gain = np.hypot(rate, 1)
    exact = start**2 / (gain / np.tanh(gain) - rate)
    unit = 1 if sys.platform == "darwin" else 1024
    return (
        f"{count:,}",
        f"{jax.device_count()} {jax.default_backend()}",
        f"{first:.1f}",
        f"{seconds:.2f}",
        f"{1e3 * seconds / count:.2f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6:,.0f}",
        f"{sum(leaf.nbytes for leaf in jax.tree.leaves(result)) / 1e6:,.1f}",
        f"{result.success.sum():,}",
        f"{np.max(np.abs(result.cost / exact - 1)):.1e}",
    )


def run(counts: Sequence[int] = (1_000, 10_000, 100_000)) -> list[tuple[str, ...]]:
    """A table, its header first."""
    rows = [HEADER]
    for count in counts:
        output = subprocess.check_output([sys.executable, __file__, str(count)], text=True)
        rows.append(tuple(json.loads(output.splitlines()[-1])))
    return rows


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        print("\n".join(" | ".join(row) for row in run()))
