import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxctl import Cone


def test_two_objectives():
    np.testing.assert_allclose(Cone.from_weights(0.3, 0.7).matrix, [[0.7, 0.3], [0.3, 0.7]])
    np.testing.assert_array_equal(Cone.from_weights(0, 1).matrix, np.eye(2))


@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_rows_span_exactly_the_allowed_weights(count):
    random = np.random.default_rng(count)
    inside = random.dirichlet(np.ones(count))
    lower, upper = inside * random.random(count), inside + (1 - inside) * random.random(count) / 2
    matrix, bounds = Cone.from_weights(lower, upper).matrix, np.column_stack([lower, upper])
    for change in random.normal(size=(20, count)):
        least = linprog(change, A_eq=np.ones((1, count)), b_eq=[1], bounds=bounds).fun
        assert np.min(matrix @ change) == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([0.6, 0.1], [0.5, 0.9], "interval is empty"),
        (0.6, 0.7, "`lower` sums to 1.2"),
        ([0, 0, 0], 0.3, "`upper` to 0.9"),
        (-0.1, 1, "between 0 and 1"),
        ([0, 0], [1, 1, 1], "shapes"),
        ([0], [1], "two or more"),
        (np.nan, 1, "`lower`"),
    ],
)
def test_bad_intervals(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        Cone.from_weights(lower, upper)


@pytest.mark.parametrize("matrix", [[1, 2], [[1], [2]], [[1, -1]], [[0, 0], [1, 0]], [[np.inf, 1]]])
def test_bad_matrices(matrix):
    with pytest.raises(ValueError, match="`matrix`"):
        Cone(matrix)


def test_a_cone_is_not_traced():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda lower: Cone.from_weights(lower, 1))(0.2)
