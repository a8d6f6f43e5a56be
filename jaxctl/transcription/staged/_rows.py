"""A staged program's rows in the restoration phase: which give way, and what the user's bear."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._support._arrays import Vector, joined
from ...model._regime import ROOT

# The elasticities of path constraints and resources, and of rows that give way only if nothing else
# can. A fully elastic path would bring every limit on the way to its worst point into a conflict.
_FIRM, _STIFF = 1e-2, 1e-4


def elasticities(program: Any) -> Vector:
    """The dynamics are held. Limits on the control, and the domains of roots, are stiff."""
    model, layout, (_, eq, ineq) = program.model, program.layout, program.sizes.finish
    path = np.tile(np.where(model.path_kinds == ROOT, _STIFF, _FIRM), program.flow.parts + 1)
    stage = np.pad(path, (0, layout.stage_inequalities - path.size), constant_values=_STIFF)
    stages = np.tile(np.pad(stage, (layout.stage_equalities, 0)), (layout.stages, 1))
    # The boundary's rows: stated equalities, resources, the start, a cycle's closure and its
    # transition matrix; then stated inequalities, resources and the rest.
    exact, transition = program._exact_resources, program.knot_sizes[1]
    closure, capped = model.state_count * model.is_periodic, len(model.resources) - exact
    start = layout.boundary_equalities - eq.size - exact - closure - transition
    rest = program.scales.inequalities.size - stage.size * layout.stages - ineq.size - capped
    counts = [layout.objectives, eq.size, exact, start, closure, transition, ineq.size, capped]
    boundary = np.repeat([0.0, 1, _FIRM, 0, 1, 0, 1, _FIRM, 1], [*counts, rest])
    return layout.join_outputs(stages, boundary)[1:]


def stated_multipliers(program: Any, multipliers: Vector) -> Vector:
    """Each path constraint's sum, then those of the final rows, in their own units."""
    layout, margins, (_, eq, ineq) = program.layout, program.stages.margins, program.sizes.finish
    stages, boundary = layout.split_outputs(joined(np.zeros(layout.objectives), multipliers))
    path = stages[:, layout.stage_equalities :][:, : margins[0].size].reshape(margins.shape)
    path = jnp.sum(jnp.where(jnp.isfinite(margins), path, 0.0), axis=(0, 1)) / program.sizes.path
    of_eq, of_ineq = jnp.split(boundary[layout.objectives :], [layout.boundary_equalities])
    return joined(path, of_eq[: eq.size] / eq, of_ineq[: ineq.size] / ineq)
