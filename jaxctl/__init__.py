"""Globally optimal control on JAX: no initial guess, and verified results."""

from . import _config

_config.configure()

from . import methods  # noqa: E402
from .analysis import pi_test, steady_state
from .controls._classes import CubicSpline, PiecewiseConstant, PiecewiseLinear
from .dynamics._integrator import Integrator
from .problems._numbers import Free
from .problems._problems import ControlProblem, PeriodicProblem, StaticProblem
from .problems._resources import MeanControl
from .results._solution import Solution
from .simulate import simulate
from .solve import solve
from .transcription._program import Evaluation, Program
