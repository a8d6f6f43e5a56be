"""The course of an eager solve: what it shows of its progress, and returns if it is stopped."""

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._support._progress import progress_bar
from .._support._threads import Workers
from ..compiling._stage import is_precompiling, is_traced, with_precompilation
from ..compiling._stopping import OutOfTime, Stopwatch, deadline, stoppable, stopwatch

# The caller looks at the clock so often, in seconds, and gives a stopped search so long to end.
_TICK, _GRACE = 0.02, 0.3


@dataclasses.dataclass
class _Journal:
    """`conclude` gives a verified result, which `is_searched` unless it is only the first point.

    Work that is set aside has a journal of its own, and all of it counts as one `activity`.
    """

    bar: Any
    activity: str | None = None
    conclude: Callable[[], Any] | None = None
    is_searched: bool = False
    complete: Callable[[Any], Any] = lambda result: result
    offers: list[tuple[tuple[Any, ...], Callable[[], Any]]] = dataclasses.field(
        default_factory=list
    )

    def best(self) -> Callable[[], Any]:
        """Of equal offers, the latest is the most refined."""
        assert self.conclude is not None
        offers = [((np.inf,), self.conclude), *self.offers[::-1]]
        conclude = min(offers, key=lambda each: each[0])[1]
        return lambda: self.complete(conclude())


class Recording(NamedTuple):
    """A result, the name of the status that stopped it early, and its seconds by activity."""

    result: Any
    stopped_by: str | None = None
    seconds: dict[str, float] | None = None


_current: contextvars.ContextVar[_Journal | None] = contextvars.ContextVar("journal", default=None)


def _open() -> _Journal | None:
    return None if is_precompiling() or is_traced() else _current.get()


def announce(activity: str | None = None, cost: Any = None) -> None:
    """Name the activity that begins, or the best cost so far."""
    if is_traced(cost) or (journal := _open()) is None:
        return
    activity = journal.activity or activity
    if (watch := stopwatch.get()) is not None:
        watch.turn(activity)
    if not journal.bar.disable:
        if activity is not None:
            journal.bar.set_description_str(activity.capitalize(), refresh=False)
        if cost is not None:
            journal.bar.set_postfix_str(f"cost {np.ravel(cost)[0]:.8g}", refresh=False)
        journal.bar.update()


def keep(conclude: Callable[[], Any], is_searched: bool = True) -> None:
    """Name what gives the best verified result so far, should the solve be stopped now."""
    if (journal := _open()) is not None:
        journal.conclude, journal.is_searched, journal.offers = conclude, is_searched, []


def complete_with(complete: Callable[[Any], Any]) -> None:
    """Name what adds all else that is known by now to whichever result is the best."""
    if (journal := _open()) is not None:
        journal.complete = complete


def offer(violation: Any, cost: Any, conclude: Callable[[], Any], is_checked: bool = False) -> None:
    """The same for one of several rivals, from any thread. The best stands till the next `keep`.

    A search's own figures flatter it, so they yield to those of a check.
    """
    if not is_traced(violation, cost) and (journal := _open()) is not None and violation < np.inf:
        journal.offers.append(((not is_checked, violation, cost), conclude))


@contextlib.contextmanager
def aside(activity: str) -> Iterator[None]:
    """For work on another problem, whose results cannot stand in for this one's."""
    journal = _current.get()
    token = _current.set(journal and _Journal(journal.bar, journal.activity or activity))
    try:
        yield
    finally:
        _current.reset(token)


def recorded(
    pipeline: Callable[[], Any], progress: bool | None, time_limit: float | None
) -> Recording:
    """The pipeline's result, or else the best so far.

    Nothing can interrupt XLA, so the pipeline runs in a thread, which the caller can leave behind.
    """
    with progress_bar(progress, None, "Compiling and estimating scales") as bar:
        context, journal, watch = (
            contextvars.copy_context(),
            _Journal(bar),
            Stopwatch("estimating scales"),
        )
        context.run(_current.set, journal)
        context.run(stopwatch.set, watch)
        return context.run(_recorded, pipeline, journal, watch, time_limit)


def _recorded(
    pipeline: Callable[[], Any], journal: _Journal, watch: Stopwatch, time_limit: float | None
) -> Recording:
    with deadline(time_limit) as has_passed, stoppable() as stop:
        try:
            return Recording(_awaited(pipeline, journal, has_passed, stop), None, watch.turn())
        except KeyboardInterrupt:
            # Whoever pressed Ctrl-C this early does not want to wait for a point of no value.
            is_late = has_passed()
            if journal.conclude is None or not (journal.is_searched or journal.offers or is_late):
                raise
    conclude, _ = journal.best(), _current.set(None)
    watch.turn("checking")
    result = with_precompilation(conclude)
    return Recording(result, "time_limit" if is_late else "interrupted", watch.turn())


def _awaited(
    pipeline: Callable[[], Any],
    journal: _Journal,
    has_passed: Callable[[], bool],
    stop: threading.Event,
) -> Any:
    pool = Workers(1)
    running = [pool.submit(with_precompilation, pipeline)]
    pool.shutdown(wait=False)
    try:
        while not concurrent.futures.wait(running, _TICK).done:
            if has_passed() and journal.conclude is not None:
                raise OutOfTime
    except KeyboardInterrupt:
        stop.set()
        concurrent.futures.wait(running, _GRACE)
        raise
    return running[0].result()
