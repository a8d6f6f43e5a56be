"""The solver for chains that share their controls, against the dense matrix."""

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxctl.nlp._blocks import Block
from jaxctl.nlp._riccati import ChainDerivatives, ChainLayout
from jaxctl.nlp.scenarios._elimination import Ownership
from jaxctl.transcription.staged._sharing import SharedDerivatives, Sharing

pytestmark = pytest.mark.usefixtures("quick_compilation")

STATES, SUMS, ROWS, END_ROWS = 2, 1, 3, 3


def drawn(cases, stages, controls, free, starts, is_worst, used):
    """Random derivatives, in which no term couples the first knot to the last or to the sums."""
    draw, size = np.random.default_rng(0), STATES + controls
    layout = ChainLayout(stages, size, free + starts, 1, STATES, ROWS - STATES, 1)
    width, is_used = layout.width, (np.arange(stages) < (used or stages))[:, None, None]

    def block(shape, rows, inputs):
        hessian = draw.normal(size=(*shape, inputs, inputs)) / 10
        return Block(
            draw.normal(size=(*shape, rows, inputs)) / 2, hessian + hessian.swapaxes(-1, -2)
        )

    inner, end = block((cases, stages), ROWS, width), block((cases,), END_ROWS, width + SUMS)
    place = np.arange(width + SUMS)
    first, late = (place >= size) & (place < 2 * size), (place < size) | (place >= width)
    end.hessian[:, np.outer(first, late) | np.outer(late, first)] = 0
    end.jacobian[:, :-1, first], end.jacobian[:, -1, late] = 0, 0
    increments = draw.normal(size=(cases, stages, SUMS, width)) / 5 * is_used
    inner = Block(*(each * is_used for each in inner))
    chains = ChainDerivatives(inner, increments, end, used and np.full(cases, used), layout)
    is_own = [*np.tile(np.arange(size) < STATES, stages + 1), *[False] * free, *[True] * starts]
    owned = Ownership(STATES, starts, is_worst)
    sharing = Sharing(cases, owned, stages * STATES + 1, tuple(map(bool, is_own)))
    return SharedDerivatives(chains, np.full(cases, 1 / cases), sharing)


@pytest.mark.parametrize(
    "shape",
    [
        (5, 4, 2, 1, 2, True, None),
        (2, 19, 2, 0, 0, False, 17),
        (3, 3, 0, 1, 0, False, None),
    ],
    ids=["many cases", "many stages", "no control"],
)
def test_it_solves_the_dense_system_and_knows_when_that_is_definite(shape):
    derivatives, (cases, stages, *_, is_worst, _) = drawn(*shape), shape
    sharing, draw = derivatives.sharing, np.random.default_rng(1)
    size = cases * sharing.own.size + sharing.shared.size + is_worst
    outputs = 1 + cases * (stages * ROWS + END_ROWS - 1 + is_worst)
    penalties = np.append(0.0, draw.uniform(0.5, 2, outputs - 1))
    jacobian, hessian = jax.jit(jax.vmap(lambda v: (derivatives.jvp(v), derivatives.hvp(v))))(
        np.eye(size)
    )
    is_read = np.any(jacobian != 0, axis=1)
    matrix = np.array(hessian + (jacobian * penalties) @ jacobian.T)[np.ix_(is_read, is_read)]
    least, right_side = np.linalg.eigvalsh(matrix)[0], draw.normal(size=size)

    @eqx.filter_jit
    def solved(derivatives, diagonal):
        factors, is_definite = derivatives.factor(derivatives.penalised(penalties), diagonal)
        return derivatives.solve(factors, right_side), is_definite

    assert not solved(derivatives, np.full(size, -least - 1e-3))[1]
    step, is_definite = solved(derivatives, np.full(size, -least + 1e-3))
    expected = np.linalg.solve(matrix + (1e-3 - least) * np.eye(len(matrix)), right_side[is_read])
    assert is_definite and not np.any(step[~is_read])
    np.testing.assert_allclose(step[is_read], expected, atol=1e-8 * np.abs(expected).max())
