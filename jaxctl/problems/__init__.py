"""Validate what the user states, and trace it into a Model: segments of dynamics and links."""
