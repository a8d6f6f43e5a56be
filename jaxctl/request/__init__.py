"""The arguments of a solve, checked, with the guess in the Model's terms."""
