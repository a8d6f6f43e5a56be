"""The `guess` of a fit, as values of its parameters."""

from typing import Any

import numpy as np

from ...model._model import Junction
from ...model._static import StaticModel
from ...problems._arguments import Arguments, split
from ...problems._guess import Guess
from ...request._free_values import guessed_free_values
from ...results.fits._fit import Fit
from ...results.fits._parameters import Values
from ._problem import FitProblem


def guessed_values(guess: Any, problem: FitProblem) -> Values | None:
    """NaN stands for each parameter that is not guessed."""
    if guess is None:
        return None
    parameters = problem.parameters
    if isinstance(guess, Fit):
        earlier = dict(zip(guess._estimates.parameters.names, guess._estimates.values, strict=True))
        if not any(name in earlier for name in parameters.names if name):
            raise ValueError(
                f"`guess` is a Fit of {list(guess.names)}, none of which is Free here."
            )
        values = np.array([earlier.get(name, np.nan) for name in parameters.names])
        return np.clip(values, parameters.lower, parameters.upper)
    guess = guess if isinstance(guess, Guess) else Guess(args=guess)
    if any(part is not None for part in (guess.control, guess.state, guess.horizon)):
        raise ValueError(
            "A fit's `guess` has only `args`. The measurements are its guess of the states."
        )
    numbers, structure = split(problem.args)
    bounds = (parameters.lower[: parameters.shared], parameters.upper[: parameters.shared])
    shared = StaticModel(
        Arguments.of(numbers, ())[0],
        bounds,
        Junction(),
        1,
        0,
        False,
        variable_count=0,
        eq_tolerance=None,
    )
    values, is_given = guessed_free_values(guess, shared, structure)
    values = np.where(is_given, np.clip(values, *bounds), np.nan)
    return np.append(values, np.full(len(parameters.names) - values.size, np.nan))
