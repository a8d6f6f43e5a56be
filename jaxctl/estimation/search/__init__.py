"""Find the best fit: a population, then Gauss-Newton steps from many starts."""
