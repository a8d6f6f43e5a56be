"""Choose the sequence of modes by mixed-integer linear programs."""
