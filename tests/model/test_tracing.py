"""User functions are traced once and rewritten; they must still mean the same."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxctl
from jaxctl._support._config import with_loop_flag
from jaxctl.model._equations import Instant
from jaxctl.model.building._entry import model_of
from jaxctl.tracing.nonsmooth._elementary import sine_and_cosine


def rates_of(dynamics):
    model = model_of(jaxctl.ControlProblem(dynamics, [1.0], 1, (0, 1)))[0]
    return lambda x: model.rates(Instant(None, jnp.zeros(()), x, jnp.zeros(1), jnp.zeros(0)))[0][0]


def test_sines_match_numpy():
    x = np.random.default_rng(0).normal(size=2000) * np.logspace(-8, 5, 2000)
    np.testing.assert_allclose(sine_and_cosine(x), (np.sin(x), np.cos(x)), atol=1e-15, rtol=0)


def test_roots_keep_their_values_and_have_finite_slopes_at_zero():
    rate = rates_of(lambda t, x, u, args: jnp.sqrt(x) + x**0.75 + x**0.3)
    np.testing.assert_allclose(rate(jnp.array([2.0])), 2**0.5 + 2**0.75 + 2**0.3, rtol=1e-15)
    assert np.isfinite(jax.hessian(rate)(jnp.zeros(1))).all()


def test_a_changed_closure_is_traced_again():
    settings = {"gain": 1.0}

    def dynamics(t, x, u, args):
        return settings["gain"] * x

    assert rates_of(dynamics)(jnp.ones(1)) == 1
    settings["gain"] = 2.0
    assert rates_of(dynamics)(jnp.ones(1)) == 2


def test_the_loop_flag_adds_to_the_users_flags():
    assert with_loop_flag("--a=1").startswith("--a=1 --xla_backend_extra_options=xla_cpu_small")
    merged = with_loop_flag("--xla_backend_extra_options=mine=2")
    assert merged.count("--xla_backend_extra_options") == 1 and merged.endswith(",mine=2")
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=5"
    assert with_loop_flag(own) == own
