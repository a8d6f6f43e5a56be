"""The kinds of constraint that a keyword states, rather than a function."""
