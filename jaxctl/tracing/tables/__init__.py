"""Find interpolated tables in a graph, however they are written.

A table picks its cell with a jump: a `searchsorted`, a `floor` or some comparisons. But if it
interpolates, its value only bends at a cell's edge. Locating each edge as an event would be slow,
and would leave Newton's method with a sharp kink. So a table becomes one operation, a kink.
"""
