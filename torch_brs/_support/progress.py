"""One bar for a whole fit. A stage takes a share of the stage around it, and loops move it on."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from threading import Event, RLock
from typing import Any, TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")
_MOVING = RLock()
_FORMAT = "{percentage:3.0f}%|{bar:20}| {elapsed} so far, {remaining} left. {desc}"


@dataclass
class _Span:
    """A share of the ``outer`` one, or the whole bar. Stages may run side by side."""

    bar: Any
    outer: _Span | None = None
    share: float = 1.0
    done: float = 0.0

    def reach(self, done: float) -> None:
        with _MOVING:
            change = max(0.0, min(1.0, done) - self.done)
            self.done += change
            if self.outer is None:
                self.bar.update(max(0.0, self.done - self.bar.n))
            else:
                self.outer.reach(self.outer.done + self.share * change)


class Stopped(BaseException):
    """Ends a thread whose result is no longer wanted."""


_SPAN: ContextVar[_Span | None] = ContextVar("span", default=None)
_TIMING: ContextVar[tuple[dict[str, float], Callable[[], None]] | None] = ContextVar(
    "timing", default=None
)
_STOP: ContextVar[Event | None] = ContextVar("stop", default=None)


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Show the stages within on standard error, if that is ``wanted``."""
    if not wanted:
        with _setting(_SPAN, None):
            yield
        return
    bar = tqdm(total=1.0, bar_format=_FORMAT, leave=False, smoothing=0, miniters=0)
    with bar, _setting(_SPAN, _Span(bar)):
        yield


@contextmanager
def timing(wait: Callable[[], None]) -> Iterator[dict[str, float]]:
    """Gives the seconds of the named stages within. A learner's are under its own name.

    ``wait`` returns once the device has finished its work.
    """
    seconds: dict[str, float] = {}
    with _setting(_TIMING, (seconds, wait)):
        yield seconds


@contextmanager
def _timed(name: str | None) -> Iterator[None]:
    if name is None or (timer := _TIMING.get()) is None:
        yield
        return
    seconds, wait = timer
    wait()
    began = time.perf_counter()
    yield
    wait()
    name = re.sub(r"^Fitting the \w+ learner |'s \w+$", "", name)
    seconds[name] = seconds.get(name, 0) + time.perf_counter() - began


@contextmanager
def stage(share: float, name: str | None = None) -> Iterator[None]:
    """The next ``share`` of the current stage. Without a ``name``, it keeps that stage's."""
    heed_stop()
    if (outer := _SPAN.get()) is None:
        with _timed(name):
            yield
        return
    span = _Span(outer.bar, outer, share)
    if name:
        span.bar.set_description_str(name)
    with _setting(_SPAN, span), _timed(name):
        yield
    span.reach(1.0)


def steps(items: Sequence[Item]) -> Iterator[Item]:
    """Go through the current stage in equal steps."""
    for done, item in enumerate(items, 1):
        yield item
        reach(done / len(items))


def reach(share: float) -> None:
    """Say that this ``share`` of the current stage is done."""
    heed_stop()
    if span := _SPAN.get():
        span.reach(share)


@contextmanager
def stopping_at(event: Event) -> Iterator[None]:
    """Once ``event`` is set, the next step within raises ``Stopped``."""
    with _setting(_STOP, event):
        yield


def heed_stop() -> None:
    if (event := _STOP.get()) and event.is_set():
        raise Stopped
