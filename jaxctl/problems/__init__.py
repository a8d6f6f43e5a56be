"""What the user states, and the checks that need no tracing."""
