"""Check the arguments of a solve, and fill in its defaults."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import PRNGKeyArray

from ..controls._classes import Control
from ..integration._integrator import Integrator, as_integrator
from ..methods._hybrid import Hybrid
from ..methods._method import Method
from ..methods._stopping import StepLimit
from ..methods.evolution._cone_evolution import ConeEvolution
from ..methods.evolution._differential import DifferentialEvolution
from ..methods.gradient._interior_point import InteriorPoint
from ..methods.index._index_search import IndexSearch
from ..model._model import Model
from ..model._static import StaticModel
from ..problems._arguments import Structure
from ._guess import check_single, check_takes_control
from ._matched import MatchedGuess


class Stages(NamedTuple):
    """The methods of a solve. Either may be absent; `candidates` counts the local starts."""

    explorer: Method | None
    refiner: Method | None
    candidates: int
    rounds: int = 0

    @property
    def ends_with_newton(self) -> bool:
        return self.refiner is not None and self.refiner._is_newton

    @property
    def keeps_order(self) -> bool:
        return self.explorer is not None and self.explorer._keeps_order

    @property
    def uses_gradients(self) -> bool:
        """Whether a method differentiates the single-shooting Program."""
        methods = (self.explorer, None if self.ends_with_newton else self.refiner)
        return any(method is not None and method.uses_gradients for method in methods)


class Request(eqx.Module):
    """The arguments of a solve, checked."""

    model: Any
    structure: Structure = eqx.field(static=True)
    stages: Stages
    control: Control | None
    integrator: Integrator
    guess: Any
    key: PRNGKeyArray
    progress: bool | None


def check_call(model: Any, control: Any, integrator: Any, guess: Any) -> None:
    for name, value in (("control", control), ("integrator", integrator)):
        if value is not None and isinstance(model, StaticModel):
            raise ValueError(f"`{name}` does not apply to a StaticProblem.")
    if control is not None and not model.control_count:
        raise ValueError("`control` does not apply to a problem with no `control_bounds`.")
    if not isinstance(control, Control | None):
        raise TypeError(
            "`control` must be PiecewiseConstant(n), PiecewiseLinear(n) or CubicSpline(n), not "
            f"{control!r}. To start from a function of time, pass it as `guess`."
        )
    if (
        control is not None
        and len(model.segments) > 1
        and (control.free_knots or control.node_rows > 2)
    ):
        raise ValueError(
            "`control`: free knots and CubicSpline do not combine with waypoints or phases. The "
            "default control moves its own knots."
        )
    for feature in model.features if control is not None else ():
        feature.check_control(control)
    check_takes_control("guess", guess, model)
    check_single("guess", guess)


def check_guess_is_used(guess: Any, model: Any, stages: Stages) -> None:
    if not isinstance(guess, MatchedGuess):
        return
    if isinstance(stages.explorer, IndexSearch) and stages.refiner is None:
        raise ValueError("IndexSearch uses no `guess`. Leave it out, or use a Hybrid.")
    # For a cycle, every method starts its search for the orbit from the guessed state.
    if guess.state is not None and not (stages.ends_with_newton or model.boundary.variable_count):
        raise ValueError(
            "`guess.state` needs InteriorPoint, alone or in a Hybrid, since other methods take the "
            "state from the control. Leave it out, or change `method`."
        )


def integrator_and_stops(integrator: Any) -> tuple[Integrator | None, Any]:
    """The Integrator, and the times at which its controller asks that steps end."""
    if integrator is None:
        return None, ()
    chosen = as_integrator(integrator)
    return dataclasses.replace(chosen, _stops=None), () if chosen._stops is None else chosen._stops


class Affordable(StepLimit):
    """Marks the default search, which is cut short where trajectories are costly to integrate."""


def stages_of(method: Any, model: Model) -> Stages:
    method = Hybrid() if method is None else method
    if isinstance(method, Hybrid):
        explorer = (
            _default_explorer(model) if method.global_method is None else method.global_method
        )
        refiner = InteriorPoint() if method.local_method is None else method.local_method
        return Stages(explorer, refiner, method.candidates, method.rounds)
    if not isinstance(method, Method):
        raise TypeError(
            "`method` must be an instance of a class in jaxctl.methods, such as Hybrid() or "
            f"InteriorPoint(), not {method!r}. Wrap an Optax optimiser in OptaxMethod."
        )
    return Stages(None, method, 1) if method.is_local else Stages(method, None, 0)


def _default_explorer(model: Model) -> Method:
    if not isinstance(model, StaticModel):
        return DifferentialEvolution(population=128, max_steps=30, stop=Affordable(30))
    # A static evaluation is cheap, so the search can afford to converge.
    size = model.free_count
    return DifferentialEvolution(
        population=8 * min(max(2 * size, 16), 48), max_steps=min(100 * size, 2000)
    )


def front_explorer(model: Model) -> Method:
    """The default for a front. Trajectories cost more, and refinement gains more on them."""
    if not isinstance(model, StaticModel):
        return ConeEvolution(population=128, max_steps=40)
    return ConeEvolution(population=128 if model.objective_count > 2 else 64, max_steps=200)
