"""A table in time that ends before the horizon gives a warning, unless that is plainly meant."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.interpolate import RegularGridInterpolator

import jaxctl
from jaxctl.model.building._entry import model_of
from jaxctl.sweeping._recipe import job_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

PRICES, HOURS = jnp.array([3.0, 1.0, 4.0, 2.0]), jnp.arange(4.0)
COLUMNS = jnp.stack([PRICES, 2 * PRICES], axis=1)


def hour(t):
    return jnp.floor(t).astype(int)


def priced(price, horizon=6, **more):
    def cost(t, x, u, args):
        return jnp.sum(price(t)) * u[0]

    return jaxctl.ControlProblem(
        lambda t, x, u, args: u, [0.0], horizon, (0, 1), running_cost=cost, **more
    )


def messages(problem):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model_of(problem)
    assert all(each.category is UserWarning and each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


def grid(**options):
    return lambda t: RegularGridInterpolator((HOURS,), PRICES, **options)(t[None])


SHORT = {
    "interp": (lambda t: jnp.interp(t, HOURS, PRICES), "0 to 3"),
    "other units": (lambda t: jnp.interp(60 * t - 30, 60 * HOURS, PRICES), "0.5 to 3.5"),
    "only left": (lambda t: jnp.interp(t, HOURS, PRICES, left=0.0), "0 to 3"),
    "columns": (lambda t: jax.vmap(lambda c: jnp.interp(t, HOURS, c), 1)(COLUMNS), "0 to 3"),
    "index": (lambda t: PRICES[t.astype(int)], "0 to 4"),
    "negative index": (lambda t: PRICES[hour(t) - 2], "2 to 6"),
    "row": (lambda t: COLUMNS[hour(t), 1], "0 to 4"),
    "window": (lambda t: COLUMNS[hour(t) + jnp.arange(2), jnp.arange(2)], "0 to 3"),
    "take": (lambda t: jnp.take(PRICES, hour(t)), "0 to 4"),
    "starts": (lambda t: PRICES[jnp.searchsorted(HOURS, t, side="right") - 1], "0 to 4"),
    "ends": (lambda t: PRICES[jnp.searchsorted(HOURS + 1, t)], "0 to 4"),
    "grid": (grid(), "0 to 3"),
    "extrapolated grid": (grid(fill_value=None), "0 to 3"),
}
MEANT = {
    "long enough": lambda t: jnp.interp(t, 2 * HOURS, PRICES),
    "last instant": lambda t: PRICES[hour(t / 1.5)],
    "clipped time": lambda t: jnp.interp(jnp.clip(t, 0, 3), HOURS, PRICES),
    "clipped index": lambda t: PRICES[jnp.minimum(hour(t), 3)],
    "clipped search": lambda t: PRICES[jnp.clip(jnp.searchsorted(HOURS, t) - 1, 0, 3)],
    "modulo": lambda t: PRICES[hour(t) % 4],
    "right": lambda t: jnp.interp(t, HOURS, PRICES, right=PRICES[-1]),
    "period": lambda t: jnp.interp(t, HOURS, PRICES, period=4),
    "where": lambda t: jnp.where(t < 4, PRICES[hour(t)], PRICES[-1]),
    "mask": lambda t: (t < 3) * jnp.interp(t, HOURS, PRICES),
    "last tariff": lambda t: PRICES[jnp.searchsorted(jnp.array([0, 1, 4, 5]), t, "right") - 1],
    "open ends": lambda t: PRICES[jnp.searchsorted(HOURS[1:], t)],
    "filled grid": grid(fill_value=0.0),
}


def quick(names, *chosen):
    """Each spelling compiles a kernel of its own."""
    return [pytest.param(n, marks=() if n in chosen else pytest.mark.slow) for n in names]


@pytest.mark.parametrize("name", quick(SHORT, "interp", "index", "starts", "grid"))
def test_it_names_the_function_the_span_and_the_horizon(name):
    price, span = SHORT[name]
    (message,) = messages(priced(price))
    assert "`running_cost`" in message and f"t = {span} of" in message and "0 to 6." in message


@pytest.mark.parametrize("name", quick(MEANT, "last instant", "modulo", "right", "where"))
def test_what_is_meant_or_harmless_is_silent(name):
    assert not messages(priced(MEANT[name]))


def test_start_times_free_horizons_phases_and_ends_count():
    price = SHORT["interp"][0]
    assert "none of" in messages(priced(price, 1, start_time=5))[0]
    assert "0 to 9." in messages(priced(price, jaxctl.Free(1, 9)))[0]
    assert not messages(priced(price, jaxctl.Free(1, 3)))
    salvage = priced(lambda t: 1.0, terminal_cost=lambda t, x, args: price(t) * x[0])
    assert "`terminal_cost`" in messages(salvage)[0]
    early = jaxctl.Phase(lambda t, x, u, args: price(t) * u, 3, (0, 1))
    late = jaxctl.Phase(lambda t, x, u, args: u, 3, (0, 1))
    assert not messages(jaxctl.PhasedProblem([early, late], [0.0]))
    assert "`dynamics`" in messages(jaxctl.PhasedProblem([late, early], [0.0]))[0]


def test_under_a_trace_in_a_sweep_and_in_robust_cases():
    def scaled(factor):
        return priced(lambda t: (factor * PRICES)[hour(t)])

    with pytest.warns(UserWarning, match="t = 0 to 4 of"):
        jax.eval_shape(lambda factor: model_of(scaled(factor))[0].start, 1.0)
    assert len(messages(jaxctl.RobustProblem(scaled, [1.0, 2.0]))) == 1
    with pytest.warns(UserWarning, match="from 0 to 5"):
        settings = {"seed": 0, "guess": None}
        job_of(lambda horizon: priced(SHORT["index"][0], horizon), [2, 5, 3], settings)


def test_new_numbers_compile_nothing(compilations):
    messages(priced(lambda t: jnp.interp(t, np.arange(4.0), np.ones(4))))
    compilations.clear()
    assert not messages(priced(lambda t: jnp.interp(t, 3 * np.arange(4.0), np.zeros(4))))
    assert not compilations
