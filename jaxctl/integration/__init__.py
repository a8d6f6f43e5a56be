"""Integrate a model with Diffrax's solvers."""
