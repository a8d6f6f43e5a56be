"""Integrate a Model with Diffrax's solvers, and find its periodic orbits."""
