"""The boundary condition on the state, and its usual kind: x(0) is given."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._support._arrays import Vector, known
from ...controls._signal import Signal
from .._checks import Group
from .._feature import Feature, Use
from .._model import Evaluation

if TYPE_CHECKING:
    from .._dynamic import DynamicModel


class Rollout(NamedTuple):
    """Single shooting of one control, from a start that the boundary chooses.

    `outputs(x)` gives the objectives and constraints, and `advance(x)` the final state with the
    integrals. `advance_frozen` does the same with no derivative by the control.
    """

    outputs: Callable[[Vector], Evaluation]
    advance: Callable[[Vector], tuple[Vector, Any]]
    advance_frozen: Callable[[Vector], tuple[Vector, Any]]
    free: Vector
    scale: Vector
    signs: Vector
    is_rough: bool
    is_differentiable: bool


class Boundary(Feature):
    """A boundary condition. The default methods are those of an initial value problem."""

    start_keyword: ClassVar[str] = "x0"
    time_keyword: ClassVar[str] = "horizon"
    # Whether the ending's functions take the final time and state.
    reads_final_state: ClassVar[bool] = True

    @property
    def variable_count(self) -> int:
        """How many of the initial states are global variables."""
        return 0

    def extended(self, signal: Signal) -> Signal:
        """A function of time over the horizon, with its values beyond that."""
        return signal

    def rotated(self, moved: Any, places: Any) -> Any:
        """`moved` if the origin of time may shift, as in a cycle, and else `places`."""
        return places

    def ending_inputs(
        self, model: "DynamicModel", x: Vector, integrals: Vector, free: Vector
    ) -> tuple:
        return model.start_time + model.horizon(free), x

    def integral_weight(self, horizon: Any) -> Any:
        """The factor from the multipliers of the integrals to those of the Hamiltonian's terms."""
        return 1.0

    def start(self, model: "DynamicModel", free: Vector, found: Any, scale: Any = None) -> Vector:
        """The initial state over `scale`, given the one that a search has `found`."""
        given = model.initial_state(free)
        return given if scale is None else given / scale

    def known_start(self, model: "DynamicModel") -> Vector | None:
        """The initial state, if no variable moves it."""
        return model.initial_state(jnp.zeros(model.free_count)) if model.has_given_start else None

    # Single shooting.

    @property
    def rollouts(self) -> int:
        """Roughly the integrations that one evaluation takes."""
        return 1

    def first_memory(self, model: "DynamicModel") -> Vector:
        return known(np.zeros(0))

    def kept_signs(
        self, model: "DynamicModel", box: tuple[Vector, Vector], scale: Vector, key: PRNGKeyArray
    ) -> Vector:
        """The sign that each state must keep, or 0. `box` is the inputs' offset and width."""
        return jnp.zeros(model.state_count)

    def sampled_cycles(self, draws: Array, most: float) -> Array:
        """How many waves a random control has, from uniform draws, up to the `most` that fit."""
        return 0.2 * (5 * most) ** (draws**2)

    def evaluate(
        self, model: "DynamicModel", rollout: Rollout, memory: Vector
    ) -> tuple[Evaluation, Vector]:
        return rollout.outputs(model.initial_state(rollout.free)), memory

    # Multiple shooting and collocation.

    def idle_at_start(self, model: "DynamicModel", steerable: Vector) -> Any:
        """The path rows that need not be imposed at the first knot.

        A given state may rest on a limit that no variable moves, which would leave no interior.
        """
        return (steerable == 0) & model.has_given_start

    def closure_rows(self, last: Vector, start: Vector) -> Vector:
        return jnp.zeros(0)

    # Verification, and what a result reports.

    def checks(
        self, model: "DynamicModel", first: Any, states: Array, arrival: Vector, scale: Vector
    ) -> list[Group]:
        """Checks from the `first` Instant, the sampled `states`, and the final state `arrival`.

        `arrival` is taken past the last junction.
        """
        return []

    def result_fields(self, integrals: Vector, horizon: Any) -> dict[str, Any]:
        return {}


class InitialValue(Boundary):
    rules_out: ClassVar[Use] = Use.SHORTER_CYCLES | Use.STEADY_STATE
