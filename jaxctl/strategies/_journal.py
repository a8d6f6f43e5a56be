"""The course of an eager solve: what it shows of its progress, and returns if it is stopped."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from .._progress import progress_bar
from ..compiling._loops import OutOfTime, deadline
from ..compiling._stage import is_rehearsing, is_traced, with_rehearsal

T = TypeVar("T")


@dataclasses.dataclass
class _Journal:
    bar: Any
    conclude: Callable[[], Any] | None = None
    offers: list[tuple[tuple[Any, ...], Callable[[], Any]]] = dataclasses.field(
        default_factory=list
    )

    def concluded(self) -> Any:
        assert self.conclude is not None
        return min([((np.inf, np.inf), self.conclude), *self.offers], key=lambda each: each[0])[1]()


_current: contextvars.ContextVar[_Journal | None] = contextvars.ContextVar("journal", default=None)


def _open() -> _Journal | None:
    return None if is_rehearsing() or is_traced() else _current.get()


def announce(stage: str, cost: Any = None) -> None:
    """Show the stage that begins, and the best cost so far."""
    journal = _open()
    if journal is not None and not journal.bar.disable:
        journal.bar.set_description_str(stage, refresh=False)
        if cost is not None:
            journal.bar.set_postfix_str(f"cost {np.ravel(cost)[0]:.8g}", refresh=False)
        journal.bar.update()


def keep(conclude: Callable[[], Any]) -> None:
    """Name what gives the best verified result so far, should the solve be stopped now."""
    if (journal := _open()) is not None:
        journal.conclude, journal.offers = conclude, []


def offer(violation: Any, cost: Any, conclude: Callable[[], Any]) -> None:
    """The same for one of several rivals, from any thread. The best stands till the next `keep`."""
    if not is_traced(violation) and (journal := _open()) is not None:
        journal.offers.append(((violation, cost), conclude))


@contextlib.contextmanager
def aside() -> Iterator[None]:
    """For work on another problem, whose results cannot stand in for this one's."""
    journal = _current.get()
    token = _current.set(journal and _Journal(journal.bar))
    try:
        yield
    finally:
        _current.reset(token)


def recorded(
    pipeline: Callable[[], T], progress: bool | None, time_limit: float | None
) -> tuple[T, str | None]:
    """The pipeline's result; or the best so far, and the name of the status that stopped it."""
    with progress_bar(progress, None, "Compiling and surveying") as bar:
        token = _current.set(journal := _Journal(bar))
        has_passed: Callable[[], bool] = lambda: False  # noqa: E731
        try:
            with deadline(time_limit) as has_passed:
                return with_rehearsal(pipeline), None
        except KeyboardInterrupt as stop:
            if journal.conclude is None:
                raise
            is_late = isinstance(stop, OutOfTime) or has_passed()
            with np.errstate(all="ignore"):
                return journal.concluded(), "time_limit" if is_late else "interrupted"
        finally:
            _current.reset(token)
