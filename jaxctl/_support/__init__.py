"""Helpers that every layer shares: arrays, small dense algebra, threads and tolerances."""
