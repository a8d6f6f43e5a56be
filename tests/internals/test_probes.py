"""What jaxctl assumes of JAX's internals holds, and answers stay right where it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctl
from jaxctl._internals import _jaxprs, _runtime, _tracers
from jaxctl._internals._jaxprs import Body
from jaxctl.compiling import _stage, _store
from jaxctl.compiling._executables import compiler_options
from jaxctl.tracing import _code
from jaxctl.tracing._reading import read
from jaxctl.tracing.nonsmooth import _rounding

NODES = np.arange(3.0)


def names(function):
    return [operation.name for operation in read(Body.tracing(function, 1.0))[0].operations]


def test_every_probe_passes():
    assert _jaxprs.can_apply_equations() and all(map(_jaxprs._runs_alike, _jaxprs._RUNNERS))
    assert _runtime.xla_settings()


def test_calls_are_entered():
    assert names(jax.jit(jax.checkpoint(jnp.exp))) == ["exp"]
    assert names(jax.nn.relu) == ["max"]


def test_jaxs_own_functions_are_known_but_not_a_users_of_that_name():
    def hypot(x, y):
        return x * y

    assert names(lambda x: jnp.interp(x, NODES, NODES)) == ["interp"]
    assert names(lambda x: jnp.searchsorted(NODES, x)) == ["searchsorted"]
    assert names(lambda x: jnp.hypot(x, x) // x) == ["hypot", "floor_divide"]
    assert names(lambda x: jax.jit(hypot)(x, x)) == ["mul"]
    assert "interp" not in names(
        lambda x: jax.vmap(jnp.interp, (None, None, 0))(x, NODES, np.eye(3))
    )


def test_the_top_level_is_told_from_a_transformation():
    seen = []
    for transform in (jax.jit, jax.vmap, jax.jacfwd):
        transform(lambda x: seen.append(_tracers.is_top_level()) or x)(np.ones(1))
    assert _tracers.is_top_level() and seen == [False] * 3


def test_a_refused_option_costs_no_other():
    options = compiler_options(1)
    assert options["xla_backend_optimization_level"] == 1 and len(options) >= 4
    assert _runtime.accepted((("xla_no_such_option", 1), *options.items())) == options


def fail(*_, **__):
    raise KeyError("num_consts")


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize(
    ("faults", "is_logged"),
    [
        ([(_jaxprs, "can_apply_equations", lambda: False)], False),
        ([(_jaxprs.Body, "walk", fail)], True),
        ([(_jaxprs, "_control_flow", fail), (_jaxprs, "_eval_jaxpr", None)], False),
        ([(_code, "roles_of", fail)], True),
        ([(_rounding, "rounded", fail)], True),
        (
            [
                (_stage, "is_top_level", lambda: False),
                (_tracers, "_eval_context", None),
                (_store, "xla_settings", lambda: None),
            ],
            False,
        ),
    ],
    ids=["equations", "jaxprs", "loops", "roles", "rounding", "runtime"],
)
def test_a_fault_in_reading_costs_no_answer(monkeypatch, fallbacks, faults, is_logged):
    def objective(x, args):
        halved = jax.lax.fori_loop(0, 2, lambda _, y: y / 2, x[0])
        return (jnp.sqrt(halved) - 0.25) ** 2 + jnp.maximum(x[0], 0.1) - x[0]

    for fault in faults:
        monkeypatch.setattr(*fault)
    _code._try_out.cache_clear()
    jax.clear_caches()
    solution = jaxctl.solve(jaxctl.StaticProblem(objective, (0, 1)), jaxctl.methods.InteriorPoint())
    assert solution.success and solution.x[0] == pytest.approx(0.25, abs=1e-5)
    assert bool(fallbacks()) == is_logged
