"""Limits on the time mean of a control."""

from typing import Any

import equinox as eqx
import numpy as np

from ..._support._checks import check_count
from .._numbers import Numbers, as_numbers


class MeanControl(eqx.Module):
    """The time mean of `u[index] ** power` `equals` a value, or is `at_most` one.

    `power` is 1 or 2. Projection keeps these limits exactly, so no search has to learn them.
    """

    index: int = eqx.field(static=True)
    power: int = eqx.field(static=True)
    equals: Numbers | None
    at_most: Numbers | None

    def __init__(self, index: int, power: int = 1, *, equals: Any = None, at_most: Any = None):
        check_count("index", index, least=0)
        if power not in (1, 2):
            raise ValueError(
                f"MeanControl's `power` must be 1 or 2, not {power!r}. State other means with "
                "`integral_ineq` or `average_ineq`."
            )
        if (equals is None) == (at_most is None):
            raise ValueError("MeanControl needs exactly one of `equals` and `at_most`.")
        self.index, self.power = int(index), int(power)
        self.equals = None if equals is None else as_numbers("equals", equals)
        self.at_most = None if at_most is None else as_numbers("at_most", at_most)
        if self.level.ndim or (isinstance(self.level, np.ndarray) and np.isinf(self.level)):
            raise ValueError(f"MeanControl's limit must be one finite number, not {self.level}.")

    @property
    def level(self) -> Numbers:
        """The limit, of whichever kind."""
        level = self.at_most if self.equals is None else self.equals
        assert level is not None
        return level


def as_resources(resources: Any, controls: int) -> tuple[MeanControl, ...]:
    listed = () if resources is None else resources
    listed = tuple(listed) if isinstance(listed, list | tuple) else (listed,)
    for resource in listed:
        if not isinstance(resource, MeanControl):
            raise TypeError(f"`resources` must be a list of MeanControl, not of {resource!r}.")
        if resource.index >= controls:
            raise ValueError(
                f"`resources` limits u[{resource.index}], but `control_bounds` gives only "
                f"{controls} control(s), counted from 0."
            )
    return listed
