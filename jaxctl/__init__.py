"""Globally optimal control on JAX: no initial guess, and verified results."""

# ruff: noqa: E402 (JAX must be configured before any module makes an array)
from . import _config

_config.configure()

from . import methods
from .analysis import pi_test, steady_state
from .controls._classes import CubicSpline, PiecewiseConstant, PiecewiseLinear
from .dynamics._integrator import Integrator
from .multiobjective._cone import Cone
from .pareto import pareto
from .problems._numbers import Free
from .problems._problems import ControlProblem, PeriodicProblem, StaticProblem
from .problems._resources import MeanControl
from .results._files import load
from .results._front import Front
from .results._solution import Solution
from .simulate import simulate
from .solve import solve
from .sweep import sweep
from .transcription._program import Evaluation, Program

__all__ = [
    "Cone",
    "ControlProblem",
    "CubicSpline",
    "Evaluation",
    "Free",
    "Front",
    "Integrator",
    "MeanControl",
    "PeriodicProblem",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Program",
    "Solution",
    "StaticProblem",
    "load",
    "methods",
    "pareto",
    "pi_test",
    "simulate",
    "solve",
    "steady_state",
    "sweep",
]
