"""Compile little, and once: stages, their caches, and the loops that run them."""
