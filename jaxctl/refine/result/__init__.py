"""From a verified optimum to a Solution, with its conflicts and its derivatives."""
