"""An expansion as a MILP's cost and rows, in the steps of its variables from the centre."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...._support._arrays import by_precision, known, total_size
from ....model._dynamic import DynamicModel
from ....model.features.limits._modes import Modes
from .._expansion import Expansion, Shares
from .._thresholds import THRESHOLDS
from ._choices import Choices
from ._curvature import add_curvature
from ._program import Columns, Milp
from ._pruning import pruned


class Posed(NamedTuple):
    """A MILP that lacks the rules on switching, with the places of some of its parts."""

    milp: Milp
    steps: Columns
    choices: Choices
    # The rows that restoration may relax, and the stated equalities at the end, among them.
    inequalities: Columns
    equalities: Columns
    final_equalities: Columns


def posed(
    expansion: Expansion, model: DynamicModel, modes: Modes, shares: Shares, reach: float
) -> Posed:
    """The controls and free values move by at most `reach` times their scales."""
    expansion, is_needed = pruned(expansion, model)
    layout, chain, scale = expansion.layout, expansion.layout.chain, expansion.sizes.finish[0][0]
    milp = Milp(layout.stages, scale / layout.stages)
    bounds = _step_bounds(expansion, modes, reach)
    steps, choices = milp.columns(chain.kept, *bounds), Choices.added(milp, modes)
    knots, shared = chain.split_variables(steps)
    inputs = np.hstack([knots[1:], knots[:-1], np.tile(shared, (layout.stages, 1))])
    ranges = bounds[:, inputs - steps[0]]
    constants, slopes, columns = _stage_terms(milp, expansion, choices, shares, inputs, ranges)

    first, count = chain.stage_equalities, chain.stage_rows
    stages, rows = np.nonzero(is_needed[:, :count])
    terms = (slopes[stages, rows], columns[stages])
    places = milp.rows(constants[stages, rows], terms, is_equality=rows < first)
    sums = milp.columns(layout.sum_count, -np.inf, np.inf)
    terms = (slopes[:, count:].swapaxes(0, 1).reshape(sums.size, columns.size), columns.ravel())
    totals = constants[:, count:].sum(axis=0) - expansion.sums
    milp.rows(totals, terms, (-1.0, sums[:, None]), is_equality=True)

    ends, jacobian = np.concatenate([knots[-1], knots[0], shared, sums]), expansion.of_boundary[0]
    milp.charge(np.append(expansion.boundary[0], jacobian[0]), np.append(milp.one, ends))
    is_equality = np.arange(len(jacobian) - 1) < chain.boundary_equalities
    final = milp.rows(expansion.boundary[1:], (jacobian[1:], ends), is_equality=is_equality)
    if expansion.hessians is not None:
        size = max(abs(expansion.boundary[0]), THRESHOLDS.least_curvature * scale)
        add_curvature(milp, expansion.hessians, inputs, size)
        add_curvature(milp, expansion.of_boundary.hessian[None], ends[None], size)

    of_stages, of_boundary = expansion.elasticities
    is_elastic, may_miss = of_stages[stages, rows] > 0, of_boundary[1:] > 0
    stated = total_size(layout.boundary.equalities[:2])
    others = count - first - expansion.prices.shape[1]
    prices = np.pad(expansion.prices, ((0, 0), (first, others)), constant_values=np.inf)
    prices = prices[stages, rows]
    milp.relax(places[prices < np.inf], 1.0, prices[prices < np.inf])
    inequalities = np.append(places[is_elastic], final[may_miss & ~is_equality])
    return Posed(milp, steps, choices, inequalities, final[may_miss & is_equality], final[:stated])


def _step_bounds(expansion: Expansion, modes: Modes, reach: float) -> Float[np.ndarray, "2 steps"]:
    layout, chain = expansion.layout, expansion.layout.chain
    most = known(np.full(chain.kept, np.inf))
    knots, shared = map(known, chain.split_variables(most))
    controls = knots[:, layout.carried :][:, : layout.knot.control]
    controls[:-1] = np.where(modes.fixed_controls(layout.knot.control), 0.0, reach)
    controls[-1], shared[: layout.shared.free] = 0.0, reach
    return np.clip(expansion.bounds - expansion.z, -most, most)


def _stage_terms(
    milp: Milp,
    expansion: Expansion,
    choices: Choices,
    shares: Shares,
    inputs: Columns,
    bounds: Float[np.ndarray, "2 stages inputs"],
) -> tuple[Float[np.ndarray, "stages rows"], Float[np.ndarray, "stages rows terms"], Columns]:
    """Each stage's rows as constants, and slopes by some columns."""
    layout, slopes = expansion.layout, expansion.blended(shares)
    is_barred = ~np.isfinite(expansion.rows).all(axis=2)
    choices.forbid(milp, is_barred)
    stand_in = expansion.rows[np.argmin(is_barred, axis=0), np.arange(layout.stages)]
    rows = np.nan_to_num(np.where(is_barred[..., None], stand_in, expansion.rows))

    controls = layout.chain.knot_size + layout.carried + np.arange(layout.knot.control)
    own = expansion.jacobians[..., controls]
    alike = _rounding() if expansion.hessians is None else THRESHOLDS.alike_slopes
    differs = np.ptp(own, axis=0) > alike * np.max(np.abs(own), axis=0)
    controls, own = (each[..., differs.any(axis=(0, 1))] for each in (controls, own))
    slopes[..., controls] = own[0]

    weights, effects = _weights(milp, choices, np.concatenate([rows[..., None], own], axis=-1))
    effects = effects.transpose(1, 2, 0, 3)
    pairs = np.nonzero(np.any(np.abs(effects[..., 1:]) > _rounding(), axis=(0, 1)))
    factors = controls[pairs[1]]
    products = _products(milp, weights[:, pairs[0]], inputs[:, factors], bounds[..., factors])
    slopes = np.concatenate([slopes, effects[..., 0], effects[..., 1:][:, :, *pairs]], axis=2)
    return rows[0], slopes, np.hstack([inputs, weights, products])


def _rounding() -> float:
    return by_precision(1e-8, 1e-5)


def _weights(milp: Milp, choices: Choices, blocks: np.ndarray) -> tuple[Columns, np.ndarray]:
    """Columns of 0 or 1, and what each adds to the first mode's `blocks`.

    The indicators serve if the controls' effects add up. Otherwise each mode needs a weight.
    """
    changes, is_later = blocks - blocks[0], choices.has[0] == 0
    design = choices.has[:, is_later]
    effects = changes[np.argmax(design, axis=0)]
    if np.all(np.abs(np.tensordot(design, effects, 1) - changes) <= _rounding()):
        return choices.columns[:, is_later], effects
    weights = milp.columns((len(choices.columns), len(blocks)))
    terms = (choices.has.T, weights[:, None]), (-1.0, choices.columns[..., None])
    milp.rows(0.0, *terms, is_equality=True)
    return weights[:, 1:], changes[1:]


def _products(milp: Milp, binaries: Columns, factors: Columns, bounds: np.ndarray) -> Columns:
    """Columns that equal each binary times its bounded factor, by McCormick's inequalities."""
    products = milp.columns(binaries.shape, -np.inf, np.inf)
    product, binary, factor = (each[..., None] for each in (products, binaries, factors))
    for sign, bound in zip((-1.0, 1.0), bounds, strict=True):
        limit = sign * bound[..., None]
        milp.rows(0.0, (sign, product), (-limit, binary))
        milp.rows(-limit[..., 0], (sign, factor), (-sign, product), (limit, binary))
    return products
