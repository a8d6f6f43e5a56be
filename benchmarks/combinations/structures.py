"""The combinations of features. Each compiles once, and then serves any draw of its numbers.

| feature | what it adds to a mass that is steered to a target |
| --- | --- |
| names | named states and controls, listed in another order at each place |
| twin | a replay by `simulate`, on the same problem with its names reversed |
| target | the target as `terminal_eq`, and else as a cost |
| phases | a second phase with other dynamics, after a jump |
| waypoints | two, listed out of order; if their times are traced, in either order |
| free_visit, free_horizon | a `Free` time |
| algebraic | two algebraic states, with nonlinear equations in units of their own |
| tariff, load, curfew | a jump in time in the cost, the dynamics or a path constraint |
| breakpoints | a stated breakpoint on the load's jump |
| switching | a valve that is open or shut |
| robust, worst | two cases, given as whole numbers, by their weighted mean or their worst |
| rate, bounds | a rate limit or a state bound that binds |
"""

from typing import NamedTuple

EVENTS = ("visit", "gate", "tariff", "load", "curfew", "split", "shut")
TIMES = (*EVENTS, "start", "horizon", "visit_range", "horizon_range", "time_unit")


class Structure(NamedTuple):
    """`call` is "default" or "local", which are eager, or else "grad", "traced" or "sweep".

    The last two trace every number. "grad" leaves the times known, except those that are `varied`.
    It and "traced" differentiate the cost by the `varied` numbers, under `jit`.
    """

    features: frozenset[str]
    call: str
    varied: tuple[str, ...]

    def __contains__(self, feature):
        return feature in self.features

    @property
    def compiled_in(self):
        """The numbers that `jit` holds as constants, and that all draws therefore share."""
        return [name for name in TIMES if self.call == "grad" and name not in self.varied]


_DEFAULT = (
    "names twin waypoints target",
    "names waypoints free_visit tariff",
    "names phases rate bounds",
    "names switching load",
    "phases robust load",
    "waypoints switching",
    "tariff load curfew bounds",
)
_LOCAL = (
    "names twin phases algebraic",
    "names waypoints algebraic bounds",
    "names robust waypoints bounds",
    "names twin rate curfew target",
    "names worst tariff rate",
    "phases tariff load breakpoints target",
    "phases free_horizon curfew",
    "waypoints rate load",
    "algebraic robust tariff",
    "algebraic switching",
)
_TRACED = (
    ("names tariff target", "grad", "tariff x0 gain"),
    ("names waypoints free_visit", "grad", "horizon start gain"),
    ("waypoints bounds", "traced", "visit gate horizon x0"),
    ("names phases load breakpoints", "grad", "load split horizon x0"),
    ("curfew target", "grad", "curfew gain"),
    ("names algebraic load", "traced", "load start horizon gain"),
    ("robust rate tariff", "grad", "tariff x0"),
    ("names waypoints free_visit tariff", "sweep", ""),
)


def _named(features, call, varied=""):
    structure = Structure(frozenset(features.split()), call, tuple(varied.split()))
    return "-".join([call, *features.split()]), structure


STRUCTURES = dict(
    [
        *(_named(each, "default") for each in _DEFAULT),
        *(_named(each, "local") for each in _LOCAL),
        *(_named(*each) for each in _TRACED),
    ]
)
