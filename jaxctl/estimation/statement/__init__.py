"""What the user states of a fit, checked and traced into arrays."""
