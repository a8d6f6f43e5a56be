"""Globally optimal control on JAX: no initial guess, and verified results."""

# ruff: noqa: E402 (JAX must be configured before any module makes an array)
from ._support import _config

_config.configure()

from . import methods
from .analysis import pi_test, steady_state
from .closed_loop._policy import Policy
from .controls._classes import CubicSpline, PiecewiseConstant, PiecewiseLinear
from .estimation.statement._experiment import Experiment
from .estimator import Estimator
from .feedback import feedback
from .fit import fit
from .integration._integrator import Integrator
from .model._model import Evaluation
from .mpc import MPC
from .pareto import pareto
from .problems._cone import Cone
from .problems._guess import Guess
from .problems._numbers import Free
from .problems._parts import Algebraic, RateLimit, Waypoint
from .problems._phases import Phase, PhasedProblem
from .problems._problems import ControlProblem, PeriodicProblem, StaticProblem
from .problems._robust import RobustProblem
from .problems.limits._resources import MeanControl
from .problems.limits._switching import Switching
from .results._front import Front
from .results._loading import load
from .results._solution import Solution
from .results.fits._fit import Fit
from .simulate import simulate
from .solve import solve
from .sweep import sweep
from .transcription._program import Program

__all__ = [
    "MPC",
    "Algebraic",
    "Cone",
    "ControlProblem",
    "CubicSpline",
    "Estimator",
    "Evaluation",
    "Experiment",
    "Fit",
    "Free",
    "Front",
    "Guess",
    "Integrator",
    "MeanControl",
    "PeriodicProblem",
    "Phase",
    "PhasedProblem",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Policy",
    "Program",
    "RateLimit",
    "RobustProblem",
    "Solution",
    "StaticProblem",
    "Switching",
    "Waypoint",
    "feedback",
    "fit",
    "load",
    "methods",
    "pareto",
    "pi_test",
    "simulate",
    "solve",
    "steady_state",
    "sweep",
]
