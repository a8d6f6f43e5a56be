"""Methods of feasible directions, which improve all objectives at once.

For objectives `J_i` and constraints `c_j <= 0`, each divided by its gradient's norm, the move is

    argmin over d of  max(grad J_i' d,  b_j + grad c_j' d) + |d|^2 / (2 length)

Zoutendijk takes the nearly active constraints with `b_j = 0`. Topkis and Veinott take all of them
with `b_j = c_j`.

Zoutendijk, "Methods of Feasible Directions", 1960.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._support._arrays import Scalar, by_precision, largest, positive_or, select
from ..._support._checks import check_count
from ...problems._cone import Cone, check_cone, weightings
from ...transcription._program import Memory, Point, Program
from .._members import Members
from .._method import Method
from .._settings import check_between
from .._state import State
from ._common_descent import Rows, common_descent
from ._objective import unevaluated_start

_FIRST_LENGTH = 0.05
_LONGEST = 1e3
# This many of the highest constraints keep their own gradients, beside the smoothed maximum.
_OWN_ROWS = 6


class _Carry(NamedTuple):
    """The weighted objectives, then the constraint rows, as linear models round the point."""

    values: Rows
    gradients: Float[Array, "rows variables"]
    length: Scalar
    margin: Scalar


class _DirectionMethod(Method):
    """Each step tries one move, and keeps it only if it is feasible and worsens nothing."""

    max_steps: int = 500
    tolerance: float | None = None
    cone: Cone | None = None

    is_local: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        check_cone(self.cone)
        if self.tolerance is not None:
            check_between("tolerance", self.tolerance, 0)

    @abc.abstractmethod
    def _first_margin(self) -> float:
        """How near to zero a scaled constraint must be to count as active."""

    @abc.abstractmethod
    def _rows(self, constraints: Rows, margin: Scalar) -> Rows:
        """The functions of the scaled constraints that shape the direction."""

    @abc.abstractmethod
    def _entry(self, rows: Rows, margin: Scalar) -> tuple[Rows, Bool[Array, " rows"]]:
        """The rows' offsets in the direction problem, and which of them enter it."""

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        if program.scales.equalities.size:
            raise ValueError(
                f"`method`: {type(self).__name__} moves inside the feasible set, and equalities "
                "leave no inside. State them as inequalities, or use the default method."
            )
        margin = jnp.asarray(self._first_margin(), float)
        count = len(weightings(self.cone, program.scales.objectives.size))
        count += self._rows(program.scales.inequalities, margin).size
        # With no gradients yet, the first step projects and evaluates the start itself.
        length = jnp.asarray(_FIRST_LENGTH, float)
        carry = _Carry(jnp.zeros(count), jnp.zeros((count, program.size)), length, margin)
        return State.start(unevaluated_start(program, start), evaluations=0, carry=carry)

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        here, carry, first = state.members, state.carry, state.steps == 0
        count = len(weightings(self.cone, program.scales.objectives.size))
        norms = positive_or(jnp.sqrt(jnp.sum(carry.gradients**2 / program.metric, axis=1)), 1.0)
        offsets, used = self._entry(carry.values[count:], carry.margin)
        # From an infeasible point, only the constraints count.
        offsets = jnp.where(here.feasible, offsets, jnp.minimum(carry.values[count:], 0.0))
        offsets = jnp.append(jnp.zeros(count), offsets) / norms
        used = jnp.append(jnp.full(count, here.feasible), used)
        descent = common_descent(
            program, here.z, carry.gradients / norms[:, None], offsets, used, carry.length
        )
        move = descent.z - here.z
        distance = jnp.sqrt(move**2 @ program.metric)

        tolerance = by_precision(1e-6, 1e-3) if self.tolerance is None else self.tolerance
        steepness = distance / jnp.minimum(carry.length, 1)
        tiny = largest(move) <= by_precision(1e-12, 1e-6)
        # A constraint that is merely near must not stop the descent: narrow the margin first.
        narrows = ~first & jnp.any(used[count:]) & (carry.margin > tolerance) & here.feasible
        narrows &= (steepness <= carry.margin) | tiny
        margin = jnp.where(narrows, carry.margin / 2, carry.margin)
        trial, values, gradients = self._linearised(program, descent.z, here.memory, margin)

        change = values[:count] - carry.values[:count]
        improves = trial.feasible & jnp.all(change <= 0) & jnp.any(change < 0)
        worst, was_worst = (jnp.max(each[count:], initial=0.0) for each in (values, carry.values))
        nearer = (trial.violation < here.violation) | (worst < was_worst)
        accepted = jnp.where(here.feasible, improves, nearer & jnp.isfinite(trial.violation))
        # Rows that hold the highest constraints may change identity between points, so their
        # gradients are left out of the Barzilai-Borwein estimate of curvature.
        known = len(values) if len(values) - count == here.inequalities.size else count
        curvature = (descent.weights / norms)[:known] @ (gradients - carry.gradients)[:known] @ move
        spectral = positive_or(distance**2 / curvature, jnp.inf)
        length = jnp.clip(spectral, carry.length / 4, jnp.minimum(4 * carry.length, _LONGEST))
        length = jnp.where(accepted, length, carry.length / 3)
        length = jnp.where(first | narrows & tiny, _FIRST_LENGTH, length)
        point, values, gradients = select(
            accepted, (trial, values, gradients), (here, carry.values, carry.gradients)
        )
        stationary = here.feasible & (steepness <= tolerance) | tiny
        done = jnp.where(first, ~accepted, stationary & ~narrows)
        done |= ~jnp.all(jnp.isfinite(gradients))
        following = _Carry(values, jnp.nan_to_num(gradients, posinf=0, neginf=0), length, margin)
        return state.advance(point, evaluations=1, carry=following, done=done, best=point)

    def _linearised(
        self, program: Program, z: Point, memory: Memory, margin: Scalar
    ) -> tuple[Members, Rows, Float[Array, "rows variables"]]:
        matrix = jnp.asarray(weightings(self.cone, program.scales.objectives.size))

        def models(z: Point) -> tuple[Rows, tuple[Members, Rows]]:
            outputs, remembered = program.evaluate_near(z, memory)
            rows = self._rows(outputs.inequalities / program.scales.inequalities, margin)
            values = jnp.append(matrix @ outputs.objectives, rows)
            return values, (Members.of(program, z, outputs, remembered), values)

        is_wide = len(matrix) + self._rows(program.scales.inequalities, margin).size <= z.size
        jacobian = jax.jacrev if is_wide else jax.jacfwd
        gradients, (point, values) = jacobian(models, has_aux=True)(z)
        return point, values, gradients


class FeasibleDirections(_DirectionMethod):
    """Zoutendijk's method in function space: descend on all objectives at once.

    The direction minimises the largest slope among the normalised gradients of the objectives and
    of the constraints within `margin` of zero. They are L2 gradients, so progress does not depend
    on the control grid. A path constraint's maximum over time is smoothed by the norm of order
    `norm_order` of its excess over `-margin`. A step is projected onto the bounds and resource
    limits, and is shortened until it is feasible and no objective worsens. With a `cone`, its
    weightings take the place of the objectives.

    It stops when the common slope is under `tolerance` (default 1e-6, or 1e-3 in 32 bits), which
    marks a weakly efficient point, or when no step helps.

    Reading: the bounds enter the direction problem, so that projection cannot spoil the descent.
    One norm covers all constraints, and the six highest also enter singly. The margin halves when
    the slope falls below it. An infeasible start first descends on its constraints.
    """

    margin: float = 0.02
    norm_order: float = 3.0

    def __check_init__(self) -> None:
        check_between("margin", self.margin, 0, strict=True)
        check_between("norm_order", self.norm_order, 1, strict=True)

    def _first_margin(self) -> float:
        return self.margin

    def _rows(self, constraints: Rows, margin: Scalar) -> Rows:
        if constraints.size <= _OWN_ROWS:
            return constraints
        highest = jax.lax.top_k(constraints, _OWN_ROWS)[0]
        excess = jnp.maximum(constraints + margin, 0.0)
        unit = jax.lax.stop_gradient(positive_or(jnp.max(excess), 1.0))
        total = positive_or(jnp.sum((excess / unit) ** self.norm_order), 1.0)
        norm = unit * total ** (1 / self.norm_order)
        # The last row has the value of the maximum and the gradient of the norm.
        return jnp.append(highest, norm + jax.lax.stop_gradient(highest[0] - norm))

    def _entry(self, rows: Rows, margin: Scalar) -> tuple[Rows, Bool[Array, " rows"]]:
        return jnp.zeros_like(rows), rows > -margin


class TopkisVeinott(_DirectionMethod):
    """The Topkis-Veinott variant of `FeasibleDirections`, for a control of few parameters.

    Every constraint enters the direction problem, offset by its value, so there is no margin to
    choose and the direction varies continuously. The price is a gradient for each constraint at
    each sampled time.

    Reading: the move is limited by its squared L2 norm, where the original uses a box.
    """

    def _first_margin(self) -> float:
        return 0.0

    def _rows(self, constraints: Rows, margin: Scalar) -> Rows:
        return constraints

    def _entry(self, rows: Rows, margin: Scalar) -> tuple[Rows, Bool[Array, " rows"]]:
        return rows, jnp.isfinite(rows)
