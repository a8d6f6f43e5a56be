"""The thresholds of the search, in the order in which a solve meets them.

They decide what is tried, and for how long. The tolerances that a success must meet are in
`_support/_tolerances.py`.
"""

from typing import NamedTuple


class Thresholds(NamedTuple):
    """Violations, residuals and errors are scaled."""

    # --- Estimating scales, and exploring ---

    # The scales and step counts come from so many trial controls.
    trial_controls: int = 32
    # So many do before a local solve from a Solution, which measures its own.
    warm_trial_controls: int = 8
    # This relative error will do for a search that only has to find good starts.
    rough_error: float = 1e-2
    # Implicit steps are tried once explicit ones take so many over the horizon.
    stiff_steps: int = 1200
    # With integer controls, also once explicit ones resolve less than this share of the trials.
    nearly_all: float = 0.9
    # Reverse mode needs a known step count, so under a trace each part takes so many.
    traced_steps: int = 8
    # The default search takes about so many integration steps for each member.
    member_steps: int = 4000

    # --- Choosing the transcription ---

    # Explicit shooting is faster than collocation up to so many states.
    few_states: int = 4
    # It is faster again past so many.
    many_states: int = 32
    # It is not if each part needs another step for every so many states.
    states_per_step: int = 8
    # Nor is it with path constraints and so many steps in an interval.
    many_steps: int = 32
    # An element is about as accurate as so many explicit steps.
    steps_per_element: int = 4
    # Steps may be short only to be stable, so a first mesh has at most so many an interval.
    most_first_elements: int = 2

    # --- Starts ---

    # Starts differ by this share of the box, as a root mean square over the variables.
    least_distance: float = 0.1
    # A state this many times its typical size is unstable, unless growth is the very aim.
    wild: float = 1e3
    # The end of a straight line is found by so many Gauss-Newton steps.
    aiming_steps: int = 30
    # Its other points are moved inside the path constraints by so many.
    clearing_steps: int = 5
    # They keep clear of each constraint by this share of its scale.
    clearance: float = 1e-2

    # --- Screening and hopping ---

    # Screening gives a start so many Newton steps, by shooting and by collocation.
    screening_steps: tuple[int, int] = (100, 150)
    # It gives one more for every so many intervals.
    intervals_per_step: int = 50
    # Its restoration phase gets so many. Those that succeed take about a third of that.
    restoring_steps: int = 60
    # A screened start may take this many times the integration steps of a trial control.
    screening_work: int = 50
    # Starts descend with this error in the dynamics, by shooting and by collocation.
    coarse_error: tuple[float, float] = (1e-3, 3e-3)
    # A finer mesh may move a coarse cost by this share.
    coarse_doubt: float = 3e-3
    # A start is in a known basin if its cost is within these shares below and above the basin's.
    same_cost: tuple[float, float] = (2e-6, 1e-4)
    # The means of its scaled states must be this near, too.
    same_means: float = 0.02
    # So many of the best basins are remembered.
    most_basins: int = 64
    # So many unlike starts go first. If they agree and are costly, the others are spared.
    first_starts: int = 4
    # On a grid of so many knots, half as many go first.
    long_grid: int = 1000
    # A round of so many operations, which is about a second's worth, needs a reason.
    costly: float = 4e7
    # At this many times that, by shooting and by collocation, starts go two at a time.
    dear: tuple[int, int] = (5, 2)
    # A basin that draws this share of the starts is wide.
    wide_basin: float = 0.25
    # One that draws this share counts as a further round in vain.
    dominant_basin: float = 0.75
    # A round has exhausted its neighbourhood if this share of its starts enter known basins.
    exhausted: float = 0.85
    # Hopping ends after so many rounds in vain.
    idle_rounds: int = 3
    # If earlier rounds have paid, it waits up to this many times as long.
    most_patience: int = 3
    # A screened start with this KKT residual is near an optimum.
    rough_residual: float = 0.1
    # A cost this many typical ones below zero may be falling into a pole.
    plunge: float = 1e3

    # --- One run of Newton steps ---

    # This scaled violation is near feasibility.
    near: float = 1e-3
    # This one is far from it.
    far: float = 0.1
    # A run is judged by how far its violation has fallen over so many steps.
    jam_steps: int = 20
    # Screening drops it if this share is left.
    hopeless_share: float = 0.95
    # The restoration phase takes over if this share is left.
    jammed_share: float = 0.5
    # A scaled multiplier this large belongs to a constraint that cannot be met nearby.
    hopeless_multiplier: float = 1e4
    # A final run may take this many times the most integration steps of one evaluation.
    final_work: int = 30
    # Optimising and restoring take at most so many turns.
    most_turns: int = 5
    # Restoration moves far even from a warm start, so its barrier is at least this.
    restoring_barrier: float = 1e-3
    # A run with this KKT residual has not settled.
    unsettled_residual: float = 1e-2
    # A run with this one is near no optimum.
    adrift_residual: float = 1.0
    # A run's states may shrink by this factor before its scales mislead.
    harmless_shrinking: int = 100
    # Past that its violation is scaled up, from no less than this.
    least_miss: float = 1e-14

    # --- The mesh of collocation ---

    # One descent refines its mesh at most so many times.
    most_meshes: int = 5
    # It does so if the error is this many times the aim. The check allows the same slack.
    mesh_slack: int = 10
    # A mesh with this many times the elements has grown.
    mesh_growth: float = 1.2
    # A mesh with this error resolves nothing.
    unresolved_error: float = 0.1
    # For restoration it need only be accurate to this share of the violation.
    restoring_error: float = 1e-2
    # A run from the last mesh's multipliers may take so many steps.
    warm_steps: int = 30
    # A knot at the end of its reach goes on if that gains this share of the cost's scale.
    least_knot_gain: float = 1e-5

    # --- Polishing, and its repairs ---

    # A polish takes at most so many passes.
    most_passes: int = 16
    # It ends after so many in a row that neither converge nor gain.
    most_idle_passes: int = 3
    # All the passes after screening may take so many evaluations.
    least_budget: int = 4000
    # They may take so many more for each state, control and free value.
    budget_per_variable: int = 200
    # Scales that are off by more than this factor distort the KKT residual.
    most_scale_ratio: int = 30
    # A run that stalls gets so many fresh starts from where it is.
    most_restarts: int = 2
    # So many passes may go to switches that appear at knots which were held still.
    switch_passes: int = 2
    # A repair has failed if it leaves this share of the violation.
    unmoved_share: float = 0.9
    # A pass tightens the integration by this factor, for shooting and for collocation.
    tightening: tuple[float, float] = (1e3, 10)
    # An aliased signal looks resolved on 1, 2 and 4 steps alike, so they grow by this.
    fewest_steps_growth: int = 6
    # After kinks have been narrowed, the barrier starts at this times their width.
    kink_barrier: float = 1e-2
    # A pass narrows rounded kinks by this factor.
    narrowing: int = 20
    # It narrows them by this one to learn how the optimum moves with the width.
    probing: int = 2
    # A knot that moves this many times as far as the width falls has not found its switch.
    most_knot_speed: int = 10
    # Where a root may not rest on zero, its argument keeps this share of its scale.
    root_clearance: float = 1e-3
    # A peak between samples gets a margin at this share of its allowance.
    back_off_from: float = 0.1
    # It calls for another pass at this share.
    repeat_from: float = 0.5
    # The margin aims to leave it this share below zero.
    aim_below: float = 0.05
    # A probe moves the states and the controls by this share of their typical sizes.
    perturbation: float = 1e-2
    # The dynamics are stiff if a mode decays so many times over the horizon.
    stiff_decays: int = 100
    # That is looked for at so many times.
    stiffness_samples: int = 64
    # A method other than Newton's runs again at most so many times on finer steps.
    most_retries: int = 5
    # Each time it takes this many times the steps.
    more_steps: int = 4

    # --- Refining the default grid ---

    # The grid is refined at most so many times.
    most_levels: int = 30
    # Each time, an interval is cut into at most so many.
    most_subdivisions: int = 8
    # A longer grid compiles again, so must gain this times the target; the second if ample.
    worth_compiling: tuple[int, int] = (5, 30)
    # A control that leaves this share of the cost ungained will take many knots.
    unresolved_gain: float = 0.2
    # It then gets room for so many intervals at once.
    ample_room: int = 1024
    # It also gets this slack in the integration, which a check tightens if it must.
    unresolved_slack: float = 300.0
    # The target gain grows with the operations of a Newton step, from so many.
    cheap_step: float = 1.5e5
    # It grows by up to this factor.
    most_dearness: int = 15
    # A cost has settled once so small a share of it is left to gain.
    settled_share: float = 0.1
    # Its size may then be this share of the least that it has otherwise.
    least_cost_size: float = 1e-2


THRESHOLDS = Thresholds()
