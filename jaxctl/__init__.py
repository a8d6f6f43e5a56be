"""Globally optimal control on JAX."""

from ._config import configure as _configure

_configure()
