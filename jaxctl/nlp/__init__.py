"""The parts of an interior-point step. They know only arrays, and nothing of any model."""
