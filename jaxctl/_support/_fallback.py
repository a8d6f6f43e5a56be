"""Steps that only help, so that a solve goes on without one that fails."""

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
