"""A user's function of a vector, as jaxctl traces it."""

import jax
import jax.numpy as jnp

import jaxctl
from jaxctl.model.building._entry import model_of
from tests.methods.programs import compiled


def traced(function, size=1, args=1.0):
    problem = jaxctl.StaticProblem(function, ([-3] * size, [3] * size), args=args)
    return model_of(problem)[0]


def counts(model):
    return model.ending.cost[0].counts


def readings(model, width=1e-9):
    """The objective as verification sees it, and as the search does."""
    both = (model.as_written(), model.rounded(jnp.full(model.kink_count, width)))
    return [lambda x, each=each: each.evaluate(x).objectives[0] for each in both]


def derivatives(function, points):
    """Values, gradients and Hessians, batched along the last axis as in a solve."""

    def at(x):
        return function(x), jax.grad(function)(x), jax.jacfwd(jax.grad(function))(x)

    return compiled(jax.vmap(at, in_axes=1))(jnp.asarray(points, float).T)
