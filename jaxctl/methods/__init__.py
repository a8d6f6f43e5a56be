"""Optimisation methods, and the parts for writing your own."""

from ..search.fronts._transdimensional import TransDimensional
from . import operators
from ._driver import Run, run
from ._hybrid import Hybrid
from ._members import Members
from ._method import Method
from ._sharded import Sharded
from ._state import State
from ._stopping import LowDiversity, Stall, StepLimit, StoppingRule, TargetCost, TimeLimit
from .evolution._cone_evolution import ConeEvolution
from .evolution._differential import DifferentialEvolution
from .evolution._genetic import GeneticAlgorithm
from .evolution._swarm import SwarmHybrid
from .evolution._two_population import TwoPopulationGA
from .gradient._feasible_directions import FeasibleDirections, TopkisVeinott
from .gradient._interior_point import InteriorPoint
from .gradient._optax import OptaxMethod
from .gradient._projected_gradient import ProjectedGradient
from .gradient._shifted_penalty import ShiftedPenalty
from .index._ask_tell import AskTell
from .index._index_search import IndexSearch

__all__ = [
    "AskTell",
    "ConeEvolution",
    "DifferentialEvolution",
    "FeasibleDirections",
    "GeneticAlgorithm",
    "Hybrid",
    "IndexSearch",
    "InteriorPoint",
    "LowDiversity",
    "Members",
    "Method",
    "OptaxMethod",
    "ProjectedGradient",
    "Run",
    "Sharded",
    "ShiftedPenalty",
    "Stall",
    "State",
    "StepLimit",
    "StoppingRule",
    "SwarmHybrid",
    "TargetCost",
    "TimeLimit",
    "TopkisVeinott",
    "TransDimensional",
    "TwoPopulationGA",
    "operators",
    "run",
]
