"""Run an optional step of a solve, and go on without it if it fails."""

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def or_do_without(aid: str) -> Iterator[None]:
    """Log a failure of the block, and go on after it."""
    try:
        yield
    except Exception:
        logging.getLogger("jaxctl").info("Going on without %s.", aid, exc_info=True)
