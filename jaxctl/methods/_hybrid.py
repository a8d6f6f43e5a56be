"""A global stage, then local refinement of several distinct candidates."""

import equinox as eqx

from .._support._checks import check_count
from ._method import Method


class Hybrid(eqx.Module):
    """Run `global_method`, refine `candidates` distinct good points with `local_method`.

    `solve` fills in what is left as None with defaults that suit the kind and size of problem:
    `DifferentialEvolution` and `InteriorPoint`. A quarter of the candidates are fresh samples,
    since a short search can be misled by constraints that it has not yet met.

    When `InteriorPoint` finds several optima of a control or periodic problem, up to `rounds`
    further rounds of candidates follow, each made by rearranging the best control in time. On a
    static problem with jumps, they start from the branches next to the best point's.
    """

    global_method: Method | None = None
    local_method: Method | None = None
    candidates: int = 16
    rounds: int = 30

    def __check_init__(self) -> None:
        check_count("candidates", self.candidates)
        check_count("rounds", self.rounds, least=0)
        for name in ("global_method", "local_method"):
            if not isinstance(getattr(self, name), Method | None):
                raise TypeError(
                    f"`{name}` must be an instance of a Method, not {getattr(self, name)!r}."
                )
