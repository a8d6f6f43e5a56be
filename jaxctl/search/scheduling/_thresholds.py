"""The thresholds of the search for a schedule."""

from typing import NamedTuple


class Thresholds(NamedTuple):
    """Variables, rows and prices are scaled."""

    # --- The grid, where switching times are free ---

    # It has at least so many intervals, if the model is linear and if not.
    least_intervals: tuple[int, int] = (48, 24)
    # It is refined up to so many, to resolve the rules or to find a feasible schedule.
    most_intervals: int = 400
    # It resolves a rule's time once it rounds that by less than this share.
    rule_misfit: float = 0.02
    # With so many breakpoints the data set the grid, and a linear problem needs no population.
    long_data: int = 20

    # --- One MILP ---

    # It ends within this share of its bound, or with at most `few_binaries`, within `tight_gap`.
    gap: float = 1e-3
    tight_gap: float = 1e-6
    few_binaries: int = 200
    # With `small_size` nonzeros it gets so many nodes, if it is exact and if not. Larger ones get
    # fewer, by the cube of their size, since each node is dearer and a proof is further off.
    nodes: tuple[int, int] = (2000, 200)
    small_size: int = 1000
    most_nodes: int = 20_000
    # A window has at least so many intervals, and room for so many least dwells.
    least_window: int = 32
    dwells_per_window: int = 6
    window_nodes: int = 50
    most_passes: int = 8
    # Above the first of these gaps the windows double. Above the second, the whole MILP gets
    # `last_nodes`, divided by its nonzeros in units of `small_size`.
    wide_gaps: tuple[float, float] = (3e-3, 2e-2)
    last_nodes: int = 2000
    # It takes at most this share of the time left, so that its schedule can still be verified.
    time_share: float = 0.6
    # A miss has this price where no schedule meets every limit.
    elastic_price: float = 1e3
    # Moving the switches mends an equality at about its multiplier. Its miss costs this times that,
    mending_markup: float = 2.0
    # and at least this.
    least_mending_price: float = 0.1
    # Unless the model is linear, slopes that differ between modes by less than this share are one.
    alike_slopes: float = 0.05
    # Tangents follow a parabola down to where the whole horizon's would be this share of the cost.
    least_curvature: float = 1e-4

    # --- The trust region ---

    # With free switching times, a nonlinear problem's result this near its blend needs no MILP.
    near_gap: float = 5e-3
    # Nor does one with room for at most so many switches, and no path constraints.
    few_switches: int = 6
    most_rounds: int = 12
    # So many intervals may always change, which lets a dwell slide.
    least_radius: float = 2.0
    # The search ends after so many rounds in a row that gain nothing.
    idle_rounds: int = 3
    # A round gains if it lowers the cost by this share.
    least_gain: float = 1e-4

    # --- Trying every sequence in a window ---

    # All the windows together take about so many integration steps,
    integrated_steps: float = 3e7
    # or where each sequence needs Newton steps, runs of those over so many intervals.
    descended_intervals: int = 6000
    # At most so many of a window's best are solved accurately.
    finalists: int = 12

    # --- Moving the switches ---

    # A switch on a breakpoint starts this share of an interval to one side.
    side_step: float = 0.1
    # So many such moves are tried.
    most_moves: int = 6
    # Times count as one within this share of the horizon.
    same_time: float = 1e-5


THRESHOLDS = Thresholds()
