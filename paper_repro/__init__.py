"""Reproductions of the five papers. Run `python -m paper_repro --help`."""
