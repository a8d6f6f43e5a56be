"""Find the times at which a problem's data jump, have a kink, or run out."""
