"""The sizes of a staged Program's records, and where they lie in its vectors."""

from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._support._arrays import Vector, flattened, joined, known, total_size, unflattened
from ...controls._classes import Control, Segments
from ...integration._flow import Flow
from ...model._dynamic import DynamicModel
from ...model._regime import ROOT
from ...model.features.limits._limit import FIRM, STIFF
from ...nlp._derivatives import Outputs
from ...nlp._riccati import ChainLayout
from .._goal import Goal
from .._program import Point
from .._scales import Scales
from ._records import (
    BoundaryEqualities,
    BoundaryInequalities,
    BoundaryRows,
    Globals,
    Knot,
    StageEqualities,
    StageInequalities,
    StageRows,
    Sums,
)


class StagedLayout(NamedTuple):
    """Each record holds the sizes of its fields."""

    stages: int
    knot: Knot
    shared: Globals
    stage: StageRows
    boundary: BoundaryRows
    inner: int  # This counts the variables within the intervals, each fixed by its own equation.
    reads_next: bool  # This says whether a stage reads the next knot's control.

    @classmethod
    def of(
        cls,
        flow: Flow,
        control: Control,
        sizes: Scales,
        goal: Goal | None,
        moves_knots: bool,
        has_crossings: bool,
    ) -> "StagedLayout":
        model, finish = flow.model, sizes.finish
        own = [each.sizes(model, control, moves_knots) for each in model.limits]

        def of_limits(name: str) -> tuple[int, ...]:
            return tuple(map(attrgetter(name), own))

        states, transition = model.state_count, model.transition_size
        controls, closure = control.node_rows * model.control_count, model.boundary.variable_count
        joints = controls - control.value_rows * model.control_count
        path, slopes = (flow.parts + 1) * sizes.path.size, int(isinstance(control, Segments))
        return cls(
            control.intervals,
            Knot(states, transition, controls, int(moves_knots), of_limits("knot_variables")),
            Globals(model.free_count, of_limits("global_variables"), closure),
            StageRows(
                StageEqualities(
                    states + transition, joints, of_limits("stage.equalities"), int(has_crossings)
                ),
                StageInequalities(path, int(control.free_knots), of_limits("stage.inequalities")),
                Sums(model.integral_count, of_limits("stage.sums"), slopes),
            ),
            BoundaryRows(
                finish.objectives.size if goal is None else 1,
                BoundaryEqualities(
                    finish.equalities.size,
                    of_limits("boundary.equalities"),
                    states,
                    joints,
                    closure,
                ),
                BoundaryInequalities(
                    finish.inequalities.size,
                    of_limits("boundary.inequalities"),
                    0 if goal is None else goal.limits.size,
                ),
            ),
            inner=0,
            reads_next=control.is_continuous or any(of_limits("reads_next")),
        )

    @property
    def chain(self) -> ChainLayout:
        """The same layout without the names, for the Newton algebra."""
        return ChainLayout(
            stages=self.stages,
            knot_size=total_size(self.knot),
            global_size=total_size(self.shared),
            objectives=self.boundary.objectives,
            stage_equalities=total_size(self.stage.equalities),
            stage_inequalities=total_size(self.stage.inequalities),
            boundary_equalities=total_size(self.boundary.equalities),
            eliminated=self.inner,
        )

    @property
    def carried(self) -> int:
        """How many of a knot's variables follow from the stage before it."""
        return self.stage.equalities.arrival

    @property
    def sum_count(self) -> int:
        return total_size(self.stage.sums)

    @property
    def read(self) -> slice:
        """Those of a stage's inputs that its rows read. The inputs are the next knot's variables,
        its own knot's and the global ones.
        """
        skipped = self.carried + self.knot.control * (not self.reads_next)
        return slice(
            skipped, 2 * total_size(self.knot) + total_size(self.shared) - self.shared.start
        )

    def inputs(self, read: Vector, has_state: bool = True) -> tuple[Knot, Knot, Globals]:
        """The stage's knot, the next one and the global variables, with zeros for what is not read.

        The stage's own state may be left out too.
        """
        stateless = self.knot._replace(state=0, transition=0)
        following = stateless if self.reads_next else stateless._replace(control=0)
        sizes = (following, self.knot if has_state else stateless, self.shared._replace(start=0))
        # There is one split, since its transpose is one concatenation.
        following, knot, shared = jax.tree.map(
            lambda part, size: part if part.size else jnp.zeros(size),
            unflattened(sizes, read),
            (self.knot, self.knot, self.shared),
        )
        return knot, following, shared

    def variables(self, z: Point) -> tuple[Knot, Globals]:
        """The variables at all the knots, and the global ones."""
        knots, shared = self.chain.split_variables(z)
        return unflattened(self.knot, knots), unflattened(self.shared, shared)

    def joined_variables(self, knots: Knot, shared: Globals, inner: Any) -> Point:
        return joined(jnp.hstack(jax.tree.leaves(knots)), flattened(shared), inner)

    def outputs(self, outputs: Outputs) -> tuple[StageRows, BoundaryRows]:
        """The rows of all the stages, which have no sums, and those of the boundary."""
        stages, boundary = self.chain.split_outputs(outputs)
        rows = StageRows(*unflattened(self.stage[:2], stages), sums=None)  # type: ignore[call-arg]
        return rows, unflattened(self.boundary, boundary)

    def elasticities(self, model: DynamicModel) -> Vector:
        """How readily each constraint is relaxed in the restoration phase.

        The dynamics stay exact. Fully elastic path constraints would bring every limit on the way
        to the worst point into a conflict, so they are `FIRM`. Limits on the control, and the
        domains of roots, are `STIFF`.
        """

        def filled(sizes: Any, values: Any) -> np.ndarray:
            return np.repeat(jax.tree.leaves(values), jax.tree.leaves(sizes))

        path, *others = self.stage.inequalities
        kinds = np.resize(np.where(model.path_kinds == ROOT, STIFF, FIRM), path)
        held = np.zeros(total_size(self.stage.equalities))
        stage = np.concatenate([held, kinds, np.full(total_size(others), STIFF)])
        limits = [each.boundary_elasticities for each in model.limits]
        boundary = BoundaryRows(
            0.0,
            BoundaryEqualities(
                stated=1.0,
                limits=tuple(each.equalities for each in limits),
                start=0.0,
                natural=0.0,
                closure=1.0,
            ),
            BoundaryInequalities(1.0, tuple(each.inequalities for each in limits), goal=1.0),
        )
        stages, boundary = np.tile(stage, (self.stages, 1)), filled(self.boundary, boundary)
        return self.chain.join_outputs(known(stages), known(boundary))[1:]
