"""One sweep shared by two processes on this machine.

Run with no arguments, the script starts two copies of itself. On a cluster the job launcher does
that, and under Slurm or Open MPI `jax.distributed.initialize()` needs no arguments.
"""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxctl

PROCESSES = 2


def cheapest_can(volume):
    """The radius and height of the cylinder with the least surface."""
    return jaxctl.StaticProblem(
        objective=lambda x, args: 2 * jnp.pi * x[0] * (x[0] + x[1]),
        bounds=([0.1, 0.1], [5.0, 5.0]),
        eq=lambda x, args: jnp.pi * x[0] ** 2 * x[1] - volume,
    )


def work(address, rank):
    jax.distributed.initialize(
        address,
        num_processes=PROCESSES,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    # Every process makes the same call, solves its share, and receives all the results.
    cans = jaxctl.sweep(cheapest_can, np.linspace(1, 10, 101), jaxctl.methods.InteriorPoint())
    if jax.process_index() == 0:
        print(cans)
        ratio = cans.x[:, 1] / cans.x[:, 0]
        print(f"Height over radius lies between {ratio.min():.6f} and {ratio.max():.6f}.")
        print(f"The surface lies between {cans.cost.min():.6f} and {cans.cost.max():.6f}.")


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, __file__, address, str(rank)])
        for rank in range(PROCESSES)
    ]
    if any([worker.wait() for worker in workers]):
        sys.exit("A process failed.")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        work(sys.argv[1], int(sys.argv[2]))
    else:
        launch()
