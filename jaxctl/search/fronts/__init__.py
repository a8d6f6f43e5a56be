"""Find a Pareto front with the same parts that solve for one objective."""
