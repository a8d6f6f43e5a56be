"""The parts of `GeneticAlgorithm` and `SwarmHybrid`. Subclass a base class to write your own."""

from .evolution._crossover import (
    ArithmeticCrossover,
    ConvexCrossover,
    Crossover,
    PointCrossover,
    UniformCrossover,
)
from .evolution._level_penalty import LevelPenalty
from .evolution._mutation import (
    BoundaryMutation,
    CauchyMutation,
    Mutation,
    NonUniformMutation,
    NormalMutation,
)
from .evolution._selection import LinearRank, NonlinearRank, Roulette, Selection, Tournament
from .evolution._succession import Elitist, FullReplacement, PartialReplacement, Succession
from .evolution._swarm_moves import GeneticMove, GreyWolfMove, ParticleMove

__all__ = [
    "ArithmeticCrossover",
    "BoundaryMutation",
    "CauchyMutation",
    "ConvexCrossover",
    "Crossover",
    "Elitist",
    "FullReplacement",
    "GeneticMove",
    "GreyWolfMove",
    "LevelPenalty",
    "LinearRank",
    "Mutation",
    "NonUniformMutation",
    "NonlinearRank",
    "NormalMutation",
    "PartialReplacement",
    "ParticleMove",
    "PointCrossover",
    "Roulette",
    "Selection",
    "Succession",
    "Tournament",
    "UniformCrossover",
]
