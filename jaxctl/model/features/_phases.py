"""Phases: each has its own names and bounds, and its limits are reported under its number."""

import itertools
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx

from ...controls._classes import Control
from ...problems._layout import Layout
from .._feature import Feature
from .._labels import labelled

if TYPE_CHECKING:
    from .._dynamic import DynamicModel


class OnePhase(Feature):
    """A problem that is not stated in phases. Waypoints may still cut it into segments."""

    @property
    def layouts(self) -> tuple[tuple[Layout, Layout], ...]:
        """The layouts of each phase's own state and control."""
        return ()

    def label(self, regime: int, label: str) -> str:
        return label

    def subject(self, regime: int, subject: str) -> str:
        return subject

    def control_labels(self, model: "DynamicModel", keyword: str) -> tuple[list[str], list[str]]:
        """The labels and subjects of a limit that each regime sets on each control."""
        pairs = list(itertools.product(range(len(model.regimes)), model.control_layout.labels))
        labels = [self.label(regime, labelled(keyword, name)) for regime, name in pairs]
        return labels, [self.subject(*pair) for pair in pairs]

    def time_label(self, model: "DynamicModel", index: int) -> str:
        """The keyword that says when a segment ends."""
        segment = model.segments[index]
        if segment.since is None:
            return f"{segment.junction.functions[0].name.partition('.')[0]}.time"
        return model.boundary.time_keyword

    def edges_of(self, model: "DynamicModel", regime: int) -> tuple[int, int]:
        """The numbers of the edges between which a regime holds."""
        return 0, len(model.segments)


class Phases(OnePhase):
    own_layouts: tuple[tuple[Layout, Layout], ...] = eqx.field(static=True)

    name: ClassVar[str] = "phases"

    @property
    def layouts(self) -> tuple[tuple[Layout, Layout], ...]:
        return self.own_layouts

    def check_control(self, control: Control) -> None:
        if control.is_continuous and len(self.layouts) > 1:
            raise ValueError(
                "`control` must be free to jump between phases: use PiecewiseConstant or none."
            )

    def label(self, regime: int, label: str) -> str:
        return f"phases[{regime}].{label}"

    def subject(self, regime: int, subject: str) -> str:
        return f"{subject} in phases[{regime}]"

    def time_label(self, model: "DynamicModel", index: int) -> str:
        return self.label(index, "duration")

    def edges_of(self, model: "DynamicModel", regime: int) -> tuple[int, int]:
        return regime, regime + 1
