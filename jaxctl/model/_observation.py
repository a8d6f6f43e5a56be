"""Trace what is measured of a plant."""

from typing import Any

from ..problems._arguments import Arguments
from ..problems._layout import Layout
from ..problems._numbers import Numbers
from ..tracing.nonsmooth._dependence import Source
from ._dynamic import DynamicModel
from ._function import Function
from .building._tracing import Setting, Tracing
from .building._variables import Variables


def observation_of(
    observe: Any, model: DynamicModel, args: Any
) -> tuple[Function, Layout, Arguments]:
    """`observe` on the model's variables, the layout of its outputs, and the numbers of `args`.

    If it is None, the outputs are the states.
    """
    layouts = (model.differential_layout, model.state_layout, model.control_layout)
    along, found = Variables(*layouts, Source.TIME | Source.UNKNOWN).along, []

    def finish(value: Any) -> tuple[Numbers, list[str]]:
        if value is None:
            raise TypeError("`observe` must return what is measured, not None.")
        found.append(Layout.like("x" if observe is None else "y", "observe", value))
        return found[-1].pack("observe", value), found[-1].labelled("observe")

    def traced(tracing: Tracing) -> tuple[Function, Layout, Arguments]:
        outputs = (lambda t, x, u, args: x) if observe is None else observe
        return tracing.function("observe", outputs, along, finish), found[-1], tracing.arguments

    return Tracing.attempt(args, (), Setting((), False, False), traced)
