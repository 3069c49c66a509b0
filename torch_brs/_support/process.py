"""State that all threads share: warning filters, the environment and the clock.

Libraries change it as they work, and restore it wrongly when two threads do so at once.
"""

from __future__ import annotations

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import psutil

#: Held while other people's code runs on shared state, so that threads take turns at it.
SHARED_STATE = threading.RLock()
#: The variables that our dependencies set. Others are left alone: another thread may own them.
_LIBRARY_VARIABLES = (
    "DASK_",
    "KMP_",
    "MALLOC_",
    "MKL_",
    "MPL",
    "NUMBA_",
    "OMP_",
    "OPENBLAS_",
    "PYTHONHASHSEED",
    "TORCH",
    "TRITON_",
)


class SharedChange:
    """A change that overlapping calls share. The first one in makes it, the last out undoes it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0
        self.undo = ExitStack()
        self.value: Any = None

    @contextmanager
    def held(self, change: Callable[[], AbstractContextManager[Any]]) -> Iterator[Any]:
        with self.lock:
            if not self.calls:
                self.value = self.undo.enter_context(change())
            self.calls += 1
        try:
            yield self.value
        finally:
            with self.lock:
                self.calls -= 1
                if not self.calls:
                    self.undo.close()


_TRACES = SharedChange()


def _library_variables() -> dict[str, str]:
    return {k: v for k, v in os.environ.copy().items() if k.startswith(_LIBRARY_VARIABLES)}


@contextmanager
def _restoring() -> Iterator[None]:
    before = _library_variables()
    try:
        with warnings.catch_warnings():
            yield
    finally:
        after = _library_variables()
        for name in after.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - after.items())


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    """Leave the warning filters and the environment as they were. Also works as a decorator."""
    with _TRACES.held(_restoring):
        yield


def is_running(process_id: int) -> bool:
    try:
        return psutil.Process(process_id).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@dataclass(eq=False)
class Account:
    seconds: float = 0.0


class _Ledger:
    """Shares the process's processor time equally among the accounts that are open."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.accounts: list[Account] = []
        self.settled = 0.0

    def settle(self) -> None:
        now = time.process_time()
        for account in self.accounts:
            account.seconds += (now - self.settled) / len(self.accounts)
        self.settled = now


_LEDGER = _Ledger()


@contextmanager
def processor_time() -> Iterator[Account]:
    """Time a task and its helper threads. Tasks that overlap count no second twice."""
    account = Account()
    with _LEDGER.lock:
        _LEDGER.settle()
        _LEDGER.accounts.append(account)
    try:
        yield account
    finally:
        with _LEDGER.lock:
            _LEDGER.settle()
            _LEDGER.accounts.remove(account)
