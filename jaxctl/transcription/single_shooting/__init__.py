"""Single shooting: the control is the variable, and the state follows from it."""
