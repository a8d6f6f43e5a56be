"""Take one start to a verified local optimum."""
