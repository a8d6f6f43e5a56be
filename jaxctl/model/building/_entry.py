"""`model_of`: trace any problem into its Model."""

from functools import partial
from typing import Any

import jax

from ...problems._arguments import Structure, leaves_of
from ...problems._numbers import Free
from ...problems._phases import PhasedProblem
from ...problems._problems import ControlProblem, PeriodicProblem, Problem, StaticProblem
from ...problems._robust import RobustProblem
from .._dynamic import DynamicModel
from ..breakpoints._short_tables import warn_of_short_tables
from ._index import check_index_one
from ._phased import phased_model
from ._robust import check_cases, robust_model
from ._single import periodic_model, static_model, terminal_model
from ._tracing import Setting, Tracing
from .relaxing._blending import with_relaxation

_BUILDERS = {
    ControlProblem: terminal_model,
    PeriodicProblem: periodic_model,
    PhasedProblem: phased_model,
    StaticProblem: static_model,
}


def model_of(
    problem: Any,
    stops: Any = (),
    is_thorough: bool = True,
    *,
    is_sliding: bool = False,
    is_blend: bool = False,
) -> tuple[Any, Structure]:
    """The problem's Model as its functions state it now, and the Structure of its `args`.

    `stops` are further breakpoints. Unless `is_thorough`, the model has no breakpoints, and is only
    fit for checking. A horizon that `is_sliding` may start at any time. A problem that `is_blend`
    is the relaxation of one with integer controls.
    """
    if isinstance(problem, RobustProblem):
        return robust_model(problem, partial(model_of, stops=stops, is_thorough=is_thorough))
    build = next((each for kind, each in _BUILDERS.items() if isinstance(problem, kind)), None)
    if build is None:
        raise TypeError(
            "`problem` must be a ControlProblem, a PeriodicProblem, a PhasedProblem, a "
            f"RobustProblem or a StaticProblem, not {type(problem).__name__}."
        )
    times, args = _with_ties(problem)
    is_switched = getattr(problem, "switching", None) is not None
    setting = Setting(stops if is_thorough else None, is_sliding, is_blend or is_switched)
    model, structure = Tracing.attempt(
        args, times, setting, lambda each: (build(problem, each, times), each.structure)
    )
    if is_thorough and not is_blend:
        warn_of_short_tables(model)
    if is_thorough and is_switched:
        model = with_relaxation(problem, model, times, args, partial(model_of, stops=stops))
    return model, structure


def check_by_tracing(problem: Problem) -> None:
    """Raise whatever error a solve would find in the problem's statement."""
    for_checking = partial(model_of, stops=None, is_thorough=False)
    if isinstance(problem, RobustProblem):
        check_cases(problem, for_checking)
    if isinstance(model := for_checking(problem)[0], DynamicModel):
        check_index_one(model)


def _with_ties(problem: Problem) -> tuple[list[Any], Any]:
    """The times and `args`, with each shared Free as one object again.

    A JAX transformation copies each Free, which loses that identity.
    """
    times, (leaves, treedef) = problem._times(), leaves_of(problem.args)
    both, ties = [*times, *leaves], getattr(problem, "_ties", ())
    for place, first in enumerate(ties if len(ties) == len(both) else ()):
        if first is not None and all(isinstance(both[i], Free) for i in (place, first)):
            both[place] = both[first]
    return both[: len(times)], jax.tree.unflatten(treedef, both[len(times) :])
