"""Try every sequence of modes in a window of time, on the model itself."""
