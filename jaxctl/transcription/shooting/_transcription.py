"""Set up multiple shooting."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support._arrays import finite_or
from ...model._feature import Use
from ...nlp._blocks import GROUP_SIZE, group_shape
from .._trajectory import Trajectory
from .._transcription import Resolution, Scaling
from ..staged._transcription import DynamicTranscription
from ._program import MultipleShooting

# A first guess at the transition matrices takes this many steps in each interval. Newton's method
# corrects it.
_TRANSITION_STEPS = 16
# Up to about this many operations in one step of a Hessian, a local solve is compiled as one stage.
_SMALL = 200_000
# Nothing can interrupt such a stage, so its grid may have at most this many intervals.
_LONGEST_SMALL = 512


class ShootingTranscription(DynamicTranscription):
    chooses_steps: bool = eqx.field(static=True)

    @property
    def controls_error(self) -> bool:
        return self.chooses_steps

    @property
    def is_small(self) -> bool:
        intervals = self.control.intervals
        is_short = intervals <= _LONGEST_SMALL and self.model.allows(Use.ONE_KERNEL)
        return is_short and intervals * self._hessian_operations < _SMALL

    @property
    def price(self) -> float:
        model, size = self.model, group_shape(self.control.intervals)[1]
        # Work is counted by groups, and a transition matrix repeats it for each of its columns.
        copies = max(size / GROUP_SIZE, 1) * (1 + model.transition_size / max(model.state_count, 1))
        return copies * self._hessian_operations * model.case_count * self.flow.step_price

    @property
    def reads_model(self) -> bool:
        return super().reads_model or self.model.transition_size > 0

    @property
    def _hessian_operations(self) -> int:
        model = self.model
        inputs = model.state_count + model.control_count + model.free_count
        return inputs**2 * model.operation_count

    def _blank(self, scaling: Scaling, resolution: Resolution, **fields: Any) -> MultipleShooting:
        return MultipleShooting(**fields, resolution=resolution if self.chooses_steps else None)

    def _own_variables(
        self, program: Any, trajectory: Trajectory, case: Any
    ) -> tuple[Array, Array]:
        if self.model.transition_size:
            return _transitions(program, trajectory), jnp.zeros(0)
        return jnp.zeros((len(trajectory.grid), 0)), jnp.zeros(0)


def _transitions(
    program: MultipleShooting, trajectory: Trajectory
) -> Float[Array, "knots entries"]:
    """The scaled state's derivative with respect to the initial one, column by column."""
    flow, scale = program.flow.with_steps(_TRANSITION_STEPS), program.sizes.state

    def advance(columns: Array, row: tuple) -> tuple[Array, Array]:
        state, interval = row
        jacobian = jax.jacfwd(lambda x: flow.cross(x * scale, interval, trajectory.free)[0] / scale)
        return columns @ finite_or(jacobian(state / scale), 0.0).T, columns

    rows = (trajectory.states[:-1], trajectory.intervals(program.model, program.control))
    last, earlier = jax.lax.scan(advance, jnp.eye(scale.size), rows)
    return jnp.concatenate([earlier, last[None]]).reshape(len(trajectory.grid), -1)
