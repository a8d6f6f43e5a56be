"""Solve many cases with one compiled solve, over cores, devices and processes."""
