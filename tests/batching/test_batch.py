"""A batch must give what each item gives alone."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxctl.batching import _batch
from jaxctl.batching._batch import batched
from jaxctl.compiling._loops import repeat
from jaxctl.nlp._blocks import scan_used

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROWS = np.random.default_rng(0).uniform(0.5, 9.0, (7, 3))
ACTIVE = np.array([True, True, False, True, True, True, True])


def operations(x):
    matrix, place = jnp.outer(x, x + 1) + jnp.eye(3), jnp.argmax(x)
    return (
        jnp.clip(x, 1.0, x[0]) * jnp.where(x[1] > 4, x, 2.0),
        jnp.einsum("abc,acd->abd", jnp.stack([matrix, matrix.T]), np.arange(24.0).reshape(2, 3, 4)),
        jnp.pad(matrix[::2, 1:], 1, constant_values=x[0]).reshape(2, -1).cumsum(1)[:, ::-1],
        jax.lax.dynamic_update_index_in_dim(matrix, jnp.sort(x), place, 0)[place - 1],
        jnp.linalg.solve(matrix, x) + jax.nn.relu(x - 5) + jnp.sum(x[:0]),
        jax.random.uniform(jax.random.fold_in(jax.random.key(0), place), (2,)),
        jnp.ones(2),
    )


def branches(x):
    index = jnp.floor(x[0] / 3).astype(int)
    return jax.lax.switch(index, [lambda: (x, 1), lambda: (jnp.ones(3), 2), lambda: (-x, 3)])


def loops_of_other_lengths(x):
    count = jnp.ceil(x[0]).astype(int)
    total, stack = scan_used(lambda sum, row: (sum + row * x, sum), x, np.arange(9.0), count)
    shared = jax.lax.while_loop(lambda at: at[0] < x[1], lambda at: (at[0] + 1, 2 * at[1]), (0, 1))
    return total, stack, shared, jax.lax.scan(lambda a, b: (a + b, a), 0.0, x, reverse=True)


def method(x):
    """Steps, each with a search of its own, which are repeated for some items."""

    def step(now):
        halved = repeat(lambda size: size > 1 / x[1], lambda size: size / 2, now[1])
        return now[0] + 1, now[1] + halved

    def run(level):
        return repeat(lambda now: now[1] < level, step, (0, x[2] / 4), refills=True)

    return repeat(lambda at: at[0] < 4, lambda at: (at[0] + x[0], run(at[0])), (1.0, (0, 0.0)))


def adaptive_integration(x):
    controller = diffrax.PIDController(1e-6, 1e-8)
    term = diffrax.ODETerm(lambda t, y, args: -x[0] * y)
    return diffrax.diffeqsolve(
        term, diffrax.Bosh3(), 0, 1, None, x, stepsize_controller=controller
    ).ys


def vmapped_loops(x):
    return jax.vmap(method)(jnp.stack([x, x[::-1], x + 1]))


def batch_of_batches(x):
    return batched(method, jnp.stack([x, x[::-1]]), jnp.ones(2, bool))


@pytest.mark.parametrize(
    "function",
    [
        operations,
        branches,
        loops_of_other_lengths,
        method,
        adaptive_integration,
        vmapped_loops,
        batch_of_batches,
    ],
)
def test_each_active_item_gets_its_own_result(function):
    found = jax.jit(lambda rows: batched(function, rows, ACTIVE, lanes=2))(ROWS)
    expected = jax.lax.map(function, ROWS)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours[ACTIVE], theirs[ACTIVE], rtol=1e-12)


def test_an_item_does_not_loop_where_it_is_masked():
    def guarded(x):
        halved = lambda: repeat(lambda y: y > 1, lambda y: y / 2, x)  # noqa: E731
        return jax.lax.cond(x < np.inf, halved, lambda: -1.0)

    found = batched(guarded, jnp.array([6.0, np.inf, 3.0]), jnp.ones(3, bool))
    assert found.tolist() == [0.75, -1.0, 0.75]


def test_a_lane_is_refilled_as_soon_as_it_ends(monkeypatch):
    loop, busy = _batch.refilled_loop, []

    def watched(test, step, *rest):
        def counted(fixed, carry, mask):
            jax.debug.callback(lambda mask: busy.append(int(mask.sum())), mask, ordered=True)
            return step(fixed, carry, mask)

        return loop(test, counted, *rest)

    def counts_to(end):
        return repeat(lambda count: count < end, lambda count: count + 1, 0, refills=True)

    monkeypatch.setattr(_batch, "refilled_loop", watched)
    ends, active = np.array([7, 1, 0, 2, 50, 3, 2]), np.arange(7) != 4
    assert np.all((batched(counts_to, ends, active, lanes=2) == ends)[active])
    jax.effects_barrier()
    assert busy == [2] * 7 + [1]
