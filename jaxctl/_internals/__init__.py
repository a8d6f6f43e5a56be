"""Every use of JAX, XLA and Equinox beyond their stable interfaces.

Each one is probed, and has a slower fallback. The tests in `tests/internals` show that
the probes pass on the JAX in use, and that answers stay right when they do not.
"""
