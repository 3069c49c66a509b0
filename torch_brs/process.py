"""State that all threads share: warning filters, the environment and torch's random generator.

Libraries change it as they work, and restore it wrongly when two threads do so at once.
"""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

#: Held while other people's code runs on shared state, so that threads take turns at it.
SHARED_STATE = threading.RLock()


@contextmanager
def _restoring() -> Iterator[None]:
    environment = dict(os.environ)
    try:
        with warnings.catch_warnings():
            yield
    finally:
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update({k: v for k, v in environment.items() if os.environ.get(k) != v})


class _Calls:
    """The calls under way. The first one in notes the state, and the last one out restores it."""

    def __init__(self) -> None:
        self.lock, self.running, self.saved = threading.Lock(), 0, ExitStack()

    def enter(self) -> None:
        with self.lock:
            if not self.running:
                self.saved.enter_context(_restoring())
            self.running += 1

    def leave(self) -> None:
        with self.lock:
            self.running -= 1
            if not self.running:
                self.saved.close()


_CALLS = _Calls()


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    """Leave the warning filters and the environment as they were. Also works as a decorator."""
    _CALLS.enter()
    try:
        yield
    finally:
        _CALLS.leave()


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generator for code that knows no other, and put it back afterwards."""
    gpus = [device] if device.type == "cuda" else []
    with SHARED_STATE, torch.random.fork_rng(gpus), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
