"""Bound a function between its samples, by interval arithmetic on its graph.

Plain interval arithmetic forgets how values depend on each other, and so finds room for a pulse in
`x - x`. Here a value that is smooth on the scale of the samples is taken to follow the polynomial
through them, as in a Chebyshev model, and its interval has no width. An operation is *unresolved*
if its operand moves too far for that, or comes too near a pole, a kink or a jump. Its result then
gets the interval of all that it can reach, and the operations after it pass that on.
"""
