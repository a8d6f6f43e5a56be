"""The traced problem, in the one form that the numerical code works on."""
