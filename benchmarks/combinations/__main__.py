"""Judge some structures on some seeds, without writing a table."""

import argparse

from . import row
from .structures import STRUCTURES

parser = argparse.ArgumentParser(prog="python -m benchmarks.combinations", description=__doc__)
parser.add_argument(
    "structures", nargs="+", choices=STRUCTURES, metavar="structure", help="%(choices)s"
)
parser.add_argument("--seeds", nargs="+", type=int, help="default: those of the benchmark")
arguments = parser.parse_args()
for name in arguments.structures:
    row(name, arguments.seeds)
