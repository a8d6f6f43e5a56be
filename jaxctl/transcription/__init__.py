"""Turn a Model into a Program, which is a finite optimisation problem."""
