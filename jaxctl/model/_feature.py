"""What every feature tells the rest of the library: which techniques it rules out."""

import enum
from typing import ClassVar

import equinox as eqx

from ..controls._classes import Control


class Use(enum.Flag):
    """Something that may be done with a model, unless one of its features rules that out.

    So the search asks `model.allows(Use.COLLOCATION)`, and need not know which features exist.
    """

    NONE = 0

    # The global search runs over a piecewise constant control, or else over a broken line.
    CONSTANT_SEARCH = enum.auto()
    LINEAR_SEARCH = enum.auto()
    # A method of integration will do if it resolves half of the trial controls.
    HALF_RESOLVED = enum.auto()
    # Some starts are straight lines towards the terminal constraints.
    STRAIGHT_STARTS = enum.auto()
    # A guessed control is sampled onto the Newton stage's grid as it stands.
    RESAMPLED_GUESS = enum.auto()
    # Small moves of the control's values lead to its neighbours, in hops and in probes of a saddle.
    CONTROL_MOVES = enum.auto()
    # Starts that agree are evidence that there is no better optimum.
    EARLY_AGREEMENT = enum.auto()

    COLLOCATION = enum.auto()
    # Explicit shooting is considered where collocation would serve too.
    SHOOTING_BY_CHOICE = enum.auto()
    REVERSE_MODE = enum.auto()
    # A small problem's whole local solve is compiled as one kernel.
    ONE_KERNEL = enum.auto()
    # The grid is padded with empty intervals, so that refining it compiles nothing.
    PADDED_GRID = enum.auto()
    # Only the knots beside a switch of the control move, and not far. Otherwise all of them do.
    LOCAL_KNOTS = enum.auto()
    # A jump in the control is taken for a switch only where the control meets a bound.
    SWITCHES_AT_BOUNDS = enum.auto()
    # A knot keeps to each jump in the model's functions.
    FOLLOWING_JUMPS = enum.auto()
    # The argument of a root may rest on zero.
    ROOTS_AT_ZERO = enum.auto()
    # A feasible result counts among the others even if its Newton steps never settled.
    UNSETTLED_RESULTS = enum.auto()
    # The search for integer controls can come as near as it likes to the relaxed optimum.
    TIGHT_RELAXATION = enum.auto()
    # A control that repeats itself is tried again over one repeat.
    SHORTER_CYCLES = enum.auto()
    # The control lies on a grid, which a solve may choose and refine.
    CONTROL_GRID = enum.auto()
    # A result that falls short is repaired by changing how it is integrated and checked.
    INTEGRATION_REPAIRS = enum.auto()

    SIMULATION = enum.auto()
    # The states of a result have derivatives.
    STATE_DERIVATIVES = enum.auto()
    FEEDBACK = enum.auto()
    STEADY_STATE = enum.auto()
    # The model may be one case of a RobustProblem.
    CASES = enum.auto()


class Feature(eqx.Module):
    """A part of a model that only some problems have. `name` is for error messages."""

    name: ClassVar[str] = ""
    rules_out: ClassVar[Use] = Use.NONE

    def check_control(self, control: Control) -> None:
        """Refuse a class of control that cannot serve the feature."""
