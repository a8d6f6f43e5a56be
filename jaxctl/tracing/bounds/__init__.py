"""Bound a function between its samples, by interval arithmetic on its graph.

Over a short span of time, each value `v` is enclosed as

    low(t) <= v(t) <= high(t),

where `low` and `high` are polynomials through their values at the samples. Plain interval
arithmetic ignores dependence, and so could not rule out a pulse in `x - x`. Here a value that is
smooth on the scale of the samples is assumed to equal its interpolant, as in a Chebyshev model, so
that low = high. An operation is *unresolved* if its operand varies too much for that, or comes too
near a pole, a kink or a jump. Its result then gets its whole range as its interval, which later
operations propagate.

Reference: Moore, "Interval Analysis", 1966.
"""
