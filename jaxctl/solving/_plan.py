"""Check the arguments of a solve, and fill in its defaults."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..controls._classes import Control
from ..dynamics._integrator import Integrator
from ..methods._hybrid import Hybrid
from ..methods._method import Method
from ..methods._stopping import StepLimit
from ..methods.evolution._differential import DifferentialEvolution
from ..methods.gradient._interior_point import InteriorPoint
from ..problems._arguments import Structure
from ..problems._models import DynamicModel, Model


class Stages(NamedTuple):
    """The methods of a solve. Either may be absent; `candidates` counts the local starts."""

    explorer: Method | None
    refiner: Method | None
    candidates: int
    rounds: int = 0

    @property
    def uses_gradients(self) -> bool:
        """Whether a method differentiates the single-shooting Program."""
        methods = (self.explorer, None if isinstance(self.refiner, InteriorPoint) else self.refiner)
        return any(method is not None and method.uses_gradients for method in methods)


class Request(NamedTuple):
    """The arguments of a solve, checked."""

    model: Any
    structure: Structure
    stages: Stages
    control: Control | None
    integrator: Integrator
    guess: Any
    key: PRNGKeyArray
    progress: bool | None
    traced: bool


class _Affordable(StepLimit):
    """Marks the default search, which is cut short where trajectories are dear."""


def within_budget(method: Method, work: Any) -> Method:
    """`method`, stopped sooner if it is the default and a member takes `work` integration steps.

    It only has to find distinct basins, since Newton steps descend them far sooner.
    """
    if not isinstance(method.stop, _Affordable):
        return method
    return dataclasses.replace(method, stop=_Affordable(jnp.asarray(2 + 4000 // work)))


def stages_of(method: Any, model: Model) -> Stages:
    method = Hybrid() if method is None else method
    if isinstance(method, Hybrid):
        explorer = (
            _default_explorer(model) if method.global_method is None else method.global_method
        )
        refiner = InteriorPoint() if method.local_method is None else method.local_method
        return Stages(explorer, refiner, method.candidates, method.rounds)
    if not isinstance(method, Method):
        raise TypeError(
            "`method` must be an instance of a class in jaxctl.methods, such as Hybrid() or "
            f"InteriorPoint(), not {method!r}. Wrap an Optax optimiser in OptaxMethod."
        )
    return Stages(None, method, 1) if method.is_local else Stages(method, None, 0)


def _default_explorer(model: Model) -> Method:
    if isinstance(model, DynamicModel):
        return DifferentialEvolution(population=128, max_steps=30, stop=_Affordable(30))
    # A static evaluation is cheap, so the search can afford to converge.
    size = model.free_count
    return DifferentialEvolution(
        population=8 * min(max(2 * size, 16), 48), max_steps=min(100 * size, 2000)
    )


def as_key(seed: Any) -> PRNGKeyArray:
    dtype, shape = getattr(seed, "dtype", None), jnp.shape(seed) if hasattr(seed, "shape") else ()
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and not shape:
        return seed
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(seed)
    if isinstance(seed, int) or (
        dtype is not None and jnp.issubdtype(dtype, jnp.integer) and not shape
    ):
        return jax.random.key(seed)
    raise TypeError(f"`seed` must be one integer or one JAX key, not {seed!r}.")


def check_control(control: Any, model: Model) -> None:
    if control is not None and not isinstance(model, DynamicModel):
        raise ValueError("`control` does not apply to a StaticProblem.")
    if not isinstance(control, Control | None):
        raise TypeError(
            "`control` must be PiecewiseConstant(n), PiecewiseLinear(n) or CubicSpline(n), not "
            f"{control!r}. To start from a function of time, pass it as `guess`."
        )
