"""Check the settings of a sweep, of which `seed` and `guess` may vary from case to case."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._support._arrays import as_key, on_host
from ..problems._guess import Guess
from ..problems._numbers import as_numbers
from ..results._solution import Solution


def split_settings(settings: dict[str, Any], count: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `solve` that all cases share, and those with one row a case."""
    shared, varying = dict(settings), {}
    seed, guess = shared.pop("seed"), shared.pop("guess")
    seed = np.asarray(seed) if isinstance(seed, list | tuple | range) else seed
    is_raw_key = np.shape(seed) == (2,) and seed.dtype == jnp.uint32
    if np.ndim(seed) and not is_raw_key:
        _check_length("seed", len(seed), count)
        as_key(seed[0])
        varying["seed"] = seed
    else:
        shared["seed"] = as_key(seed)
    # A guess's conflicts and gap do not affect the solve, and older checkpoints' digests lack them.
    if isinstance(guess, Solution):
        guess = dataclasses.replace(
            guess, gap=None, status=dataclasses.replace(guess.status, _conflicts=None)
        )
    if isinstance(guess, Solution) and guess.violation.ndim:
        _check_length("guess", len(guess), count)
        varying["guess"] = guess
    elif isinstance(guess, Solution | Guess | dict | None) or callable(guess):
        shared["guess"] = guess
    else:
        shared["guess"] = as_numbers("guess", guess)
    return shared, on_host(varying)


def _check_length(name: str, length: int, count: int) -> None:
    if length != count:
        raise ValueError(
            f"`{name}` has {length} entries, but there are {count} cases. Give one for all the "
            "cases, or one for each."
        )
