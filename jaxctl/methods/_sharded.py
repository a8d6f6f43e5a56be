"""Run a population method with its evaluations spread over all local devices."""

import jax
from jaxtyping import PRNGKeyArray

from ..transcription._program import Program
from ._members import Members
from ._method import Method
from ._spread import SpreadProgram
from ._state import State


class Sharded(Method):
    """`method`, with each device evaluating a slice of its population.

    It takes the same steps as on one device, and pays when evaluations are costly or many. In a
    sweep the devices already share the cases, so there it changes nothing.

    ```python
    Hybrid(Sharded(DifferentialEvolution(population=4096)))
    ```
    """

    method: Method

    def __init__(self, method: Method):
        if not isinstance(method, Method) or method.is_local or method._keeps_order:
            raise TypeError(
                "`method` must be a population method, such as DifferentialEvolution(), not "
                f"{type(method).__name__}."
            )
        self.method, self.stop = method, method.stop

    @property
    def max_steps(self) -> int:
        return self.method.max_steps

    @property
    def population(self) -> int:
        return self.method.population  # type: ignore[attr-defined]

    @property
    def uses_gradients(self) -> bool:  # type: ignore[override]
        return self.method.uses_gradients

    def init(self, program: Program, start: Members | None, key: PRNGKeyArray) -> State:
        return self.method.init(_spread(program), start, key)

    def step(self, program: Program, state: State, key: PRNGKeyArray) -> State:
        return self.method.step(_spread(program), state, key)


def _spread(program: Program) -> Program:
    is_sharded_already = bool(jax.sharding.get_abstract_mesh().manual_axes)
    return (
        program if is_sharded_already or jax.local_device_count() == 1 else SpreadProgram(program)
    )
