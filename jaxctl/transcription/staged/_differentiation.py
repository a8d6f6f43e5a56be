"""Which mode of differentiation gives the Hessian of a stage."""

from ...model._dynamic import DynamicModel
from ...model._feature import Use
from ...model._function import count_of

# Above this many inputs, forward-over-reverse beats forward-over-forward. But it lets a NaN out of
# a branch that is not taken, so where there are branches it must win by far more.
_MOST_FORWARD_INPUTS, _MOST_IF_BRANCHING = 4, 14


def suits_forward_mode(model: DynamicModel, inputs: int) -> bool:
    """Reverse mode cannot cross the `while` loop that locates events. Nor can its own loop
    carry the tangents that a limit on the multipliers needs.
    """
    if model.switch_count("events") or not model.allows(Use.REVERSE_MODE):
        return True
    functions = [each for regime in model.regimes for each in regime.functions]
    has_branches = count_of("branches", functions) or len(model.regimes) > 1 or model.has_junctions
    return inputs <= (_MOST_IF_BRANCHING if has_branches else _MOST_FORWARD_INPUTS)
