"""Which mode of differentiation gives the Hessian of a stage."""

from ...model._dynamic import DynamicModel
from ...model._feature import Use
from ...model._function import count_of

# Above this many inputs, forward-over-reverse beats forward-over-forward.
_MOST_FORWARD_INPUTS = 4
# Reverse mode lets a NaN out of a branch that is not taken, so with branches it must win by more.
_MOST_IF_BRANCHING = 14


def suits_forward_mode(model: DynamicModel, inputs: int) -> bool:
    """Whether to use forward-over-forward differentiation.

    Reverse mode cannot cross the `while` loop that locates events. Nor can its own loop carry the
    tangents that a limit on the Floquet multipliers needs.
    """
    if model.switch_count("events") or not model.allows(Use.REVERSE_MODE):
        return True
    functions = [each for regime in model.regimes for each in regime.functions]
    has_branches = count_of("branches", functions) or len(model.regimes) > 1 or model.has_junctions
    return inputs <= (_MOST_IF_BRANCHING if has_branches else _MOST_FORWARD_INPUTS)
