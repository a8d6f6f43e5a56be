"""Measurements of jaxctl beside its peers. Each module has `run()`, which returns a table."""
