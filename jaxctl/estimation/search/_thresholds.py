"""The thresholds of a fit's search. A gap is a share of the loss that a step could still gain."""

from typing import NamedTuple


class Thresholds(NamedTuple):
    # The populations only have to leave the plateaus, since Gauss-Newton steps descend far sooner.
    population: int = 128
    generations: int = 12
    starts_per_island: int = 2
    # Past so many steps for a member, the population and the starts are halved, and generations are
    # cut. With a few states, inverting a step's matrix costs as much as all the rest of it.
    much_work: int = 1024
    fewest_generations: int = 4
    few_states: int = 5
    # Fresh starts for each run's own parameters, in every round.
    starts_per_run: int = 8

    # The relative error of a step while searching, and the most trial steps in an interval.
    rough_error: float = 1e-3
    rough_trials: int = 48
    # A run with few rows may spread so many more trial steps over them.
    spare_trials: int = 512

    # The first pull. A whole one would leave an oscillator's unmeasured velocity uncorrected.
    first_pull: float = 0.5
    # The error of a step is multiplied by this times the pull, where that loosens it.
    error_per_pull: float = 20.0
    # Each stage divides the pull by this, and only has to come near its minimum.
    release: float = 5.0
    pulled_gap: float = 1e-2
    pulled_steps: int = 20
    # If the loss then ends so many times higher, slower stages go on to a far weaker pull.
    lost_ratio: float = 4.0
    slow_release: float = 1.5
    last_slow_pull: float = 0.1
    screening_gap: float = 1e-4
    screening_steps: int = 50

    # Two roots of losses are level within this share, plus this share of the integration's error.
    level_losses: float = 2e-3
    level_error: float = 0.1
    # The search takes one more round with no gain if under half the starts reach the best, and one
    # if over this share of them end alone. Until the best has a few hits, it takes several.
    unseen_share: float = 0.125
    confirming_hits: int = 4
    most_patience: int = 4
    most_rounds: int = 10

    # So many of the best ends are polished, if their losses' roots are within this share.
    candidates: int = 4
    close_losses: float = 0.02
    polishing_steps: int = 200
    accurate_trials: int = 20_000
    # If the check disagrees, the error and the longest step are cut by these factors.
    tightening: tuple[float, float] = (100.0, 4.0)
    most_passes: int = 3


THRESHOLDS = Thresholds()
