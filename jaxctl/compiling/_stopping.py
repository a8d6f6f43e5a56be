"""How an eager solve learns that it must stop, and what it knows of the time that it has taken."""

import contextlib
import contextvars
import math
import numbers
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

_requests = contextvars.ContextVar[tuple[threading.Event, ...]]("requests", default=())
_deadline = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(KeyboardInterrupt):
    """A deadline has passed, which stops a solve as Ctrl-C does."""


@contextlib.contextmanager
def deadline(seconds: float | None) -> Iterator[Callable[[], bool]]:
    """Stop eager loops after so long. Gives the function that says whether that time has come."""
    is_number = isinstance(seconds, numbers.Real) and not isinstance(seconds, np.timedelta64)
    if seconds is not None and not (is_number and seconds > 0):
        raise ValueError(f"`time_limit` must be a positive number of seconds, not {seconds!r}.")
    end = math.inf if seconds is None else time.monotonic() + seconds
    token = _deadline.set(end)
    try:
        yield lambda: time.monotonic() > end
    finally:
        _deadline.reset(token)


@contextlib.contextmanager
def stoppable() -> Iterator[threading.Event]:
    """Gives the event that stops the loops of every thread that is started within."""
    token = _requests.set((*_requests.get(), request := threading.Event()))
    try:
        yield request
    finally:
        _requests.reset(token)


def seconds_left() -> float:
    """Until the deadline, for work that cannot look at the clock itself. It may be infinite."""
    return _deadline.get() - time.monotonic()


def is_abandoned() -> bool:
    """Whether nobody waits for this thread's result any more."""
    return any(each.is_set() for each in _requests.get())


def is_stopping() -> bool:
    return time.monotonic() > _deadline.get() or is_abandoned()


def check_stop() -> None:
    if is_stopping():
        raise OutOfTime if time.monotonic() > _deadline.get() else KeyboardInterrupt


class Stopwatch:
    """Seconds by activity. While any thread compiles or waits for that, the time is compiling's."""

    def __init__(self, activity: str):
        self._activity, self._since, self._compilers = activity, time.monotonic(), 0
        self._seconds, self._lock = Counter[str](), threading.Lock()

    def turn(self, activity: str | None = None, compilers: int = 0) -> dict[str, float]:
        """Go on to another activity, or with more or fewer compilers. Gives the times so far."""
        with self._lock:
            now, last = time.monotonic(), "compiling" if self._compilers else self._activity
            self._seconds[last] += now - self._since  # type: ignore[assignment]
            self._activity, self._since = activity or self._activity, now
            self._compilers += compilers
            return dict(self._seconds)


stopwatch = contextvars.ContextVar[Stopwatch | None]("stopwatch", default=None)


@contextlib.contextmanager
def timed_as_compiling() -> Iterator[None]:
    watch = stopwatch.get() or Stopwatch("")
    watch.turn(compilers=1)
    try:
        yield
    finally:
        watch.turn(compilers=-1)
