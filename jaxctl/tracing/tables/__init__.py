"""Find interpolated tables in a graph, however they are written.

A table picks its cell with a jump: a `searchsorted`, a `floor` or some comparisons. But if it
interpolates, its value has only a kink at a cell's edge. Locating each edge as an event would be
slow, and would leave that kink sharp for Newton's method. So the whole table becomes one operation,
which is treated as a kink.
"""
