"""Trace a stated problem into a Model."""
