"""Cases that are whole numbers compute as Python's do, and still serve as indices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl.methods import InteriorPoint
from jaxctl.model.building._entry import model_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

TABLE = jnp.arange(10.0) / 10


def ending_at(value, args=None):
    """Its cost is `value(args)`."""
    return jaxctl.ControlProblem(
        lambda t, x, u, args: u, [0.0], 1, (0, 1), terminal_cost=lambda t, x, a: value(a), args=args
    )


def case_costs(build, cases):
    def cost(case):
        return case.as_written().finish(jnp.zeros(1), jnp.zeros(0), jnp.zeros(0)).objectives[0]

    return model_of(jaxctl.RobustProblem(build, cases))[0].over_cases(cost)


@pytest.mark.parametrize(
    ("value", "cases"),
    [
        (lambda n: 10**-n, [6, 7]),
        (lambda n: n**4, [100_000, 3]),
        (lambda n: 3 - n, np.array([5, 200], np.uint8)),
        (lambda n: n * n, np.array([300, 2], np.int16)),
        (lambda n: n // 2 + n % 3 + (-1) ** n, [5, 8]),
        (lambda n: TABLE[2 * n] * 2**n, [1, 4]),
        (lambda n: jax.random.uniform(jax.random.key(n)), [1, 4]),
    ],
)
def test_in_build_and_in_args(value, cases):
    exact = [float(value(int(each))) for each in cases]
    np.testing.assert_allclose(case_costs(lambda n: ending_at(lambda _: value(n)), cases), exact)
    np.testing.assert_allclose(case_costs(lambda n: ending_at(value, n), cases), exact)
    early = jax.jit(lambda: case_costs(lambda n: ending_at(lambda a: a, value(n)), cases))
    np.testing.assert_allclose(early(), exact)


def test_an_index_beside_an_exponent():
    def build(case):
        return ending_at(lambda _: TABLE[case["row"]] * 10 ** -case["pH"])

    np.testing.assert_allclose(case_costs(build, {"row": [1, 2], "pH": [6, 7]}), [1e-7, 2e-8])


@pytest.mark.parametrize("call", [jaxctl.RobustProblem, jaxctl.sweep])
def test_an_index_that_also_overflows_is_refused(call):
    with pytest.raises(ValueError, match=r"`cases\['n'\]` as an integer.*overflows"):
        call(lambda case: ending_at(lambda a: TABLE[a["n"]] * 10 ** -a["n"], case), {"n": [0, 7]})
    with pytest.raises(ValueError, match="`cases` as an integer"):
        call(lambda row: ending_at(lambda _: TABLE[row[0]] * 10 ** -row[1]), [[1, 6], [2, 7]])


@pytest.mark.slow
def test_a_sweep_reports_them_as_whole_numbers():
    def build(case):
        target = 1e6 * 10 ** -case["pH"] + TABLE[case["row"]]
        miss = lambda x, args: (x[0] - target) ** 2 + (x[1] + 2) ** args["power"]  # noqa: E731
        return jaxctl.StaticProblem(miss, ([-5, -5], [5, -3]), args=case)

    result = jaxctl.sweep(build, {"pH": [6, 7], "row": [1, 2], "power": [2, 4]}, InteriorPoint())
    assert result.success.all() and result.args["pH"].dtype.kind == "i"
    np.testing.assert_allclose(result.x, [[1.1, -3], [0.3, -3]], rtol=1e-6)
