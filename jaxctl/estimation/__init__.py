"""Fit a model's parameters to measurements."""
