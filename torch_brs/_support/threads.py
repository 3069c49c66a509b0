"""Limit torch's threads, or spread work that releases the interpreter over as many."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, lru_cache
from threading import Event
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

from torch_brs._support import progress
from torch_brs._support.process import SharedChange

_THREAD_LIMIT = SharedChange()
#: How many threads a task's kernels may take, if not as many as torch has.
_FOR_KERNELS: ContextVar[int | None] = ContextVar("threads for kernels", default=None)
#: The count of the innermost ``all_threads`` around the caller, if there is one.
_ENCLOSING: ContextVar[int | None] = ContextVar("enclosing limit", default=None)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


@lru_cache(1)
def _blas(modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and only an import brings a new one."""
    return ThreadpoolController().select(user_api="blas")


def own_threads(count: int) -> AbstractContextManager[Any]:
    """Limit torch in the calling thread. ``torch.set_num_threads`` would reach new threads too."""
    torch.get_num_threads()  # a thread's first call sets its count, and would undo the limit
    return _openmp().limit(limits=count)


@contextmanager
def all_threads(count: int) -> Iterator[None]:
    """Limit torch and every numerical library, for a task that shares its machine with others."""

    @contextmanager
    def limit_blas() -> Iterator[int]:
        usual = torch.get_num_threads()
        with _blas(len(sys.modules)).limit(limits=count):
            yield usual

    with _THREAD_LIMIT.held(limit_blas) as usual:
        token = _ENCLOSING.set(count)
        try:
            with own_threads(count):
                torch.set_num_threads(count)
                yield
        finally:
            _ENCLOSING.reset(token)
            torch.set_num_threads(_ENCLOSING.get() or usual)


class InTurn(Executor):
    """Does each job at once in the caller's thread, so that one thread means one."""

    def submit(self, work: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        done: Future[Any] = Future()
        done.set_result(work(*args, **options))
        return done


def _on_one_thread(work: Callable[..., Any], job: tuple[Any, ...]) -> None:
    with own_threads(1):
        work(*job)


def in_parallel(work: Callable[..., Any], jobs: Iterable[tuple[Any, ...]], worth: bool) -> None:
    """Call ``work(*job)`` for each job. Unless threads are ``worth`` starting, do it in turn."""
    threads = _FOR_KERNELS.get() or torch.get_num_threads()
    if threads == 1 or not worth:
        for job in jobs:
            work(*job)
        return
    with ThreadPoolExecutor(threads) as pool:
        try:
            for future in [pool.submit(_on_one_thread, work, job) for job in jobs]:
                future.result()
                progress.heed_stop()
        finally:
            pool.shutdown(cancel_futures=True)


def side_by_side(tasks: Sequence[Callable[[], Any]], threads_for_kernels: int = 1) -> list[Any]:
    """Give each long task a single thread. If one fails, or the caller is interrupted, all stop.

    With more ``threads_for_kernels``, the tasks that are left fill the cores of those that ended.
    """
    stop = Event()

    def run(task: Callable[[], Any]) -> Any:
        _FOR_KERNELS.set(threads_for_kernels)
        with all_threads(1), progress.stopping_at(stop):
            return task()

    with ThreadPoolExecutor(len(tasks)) as pool:
        try:
            futures = [pool.submit(copy_context().run, run, task) for task in tasks]
            for future in as_completed(futures):
                future.result()
            return [future.result() for future in futures]
        finally:
            stop.set()


def over_blocks(work: Callable[[Any], None], blocks: Sequence[Any], device: torch.device) -> None:
    """Call ``work`` on independent blocks. Of many, each of a CPU's threads takes its own.

    That beats sharing each operation, between which torch's threads would spin.
    """
    threads = torch.get_num_threads()
    if device.type != "cpu" or threads == 1 or len(blocks) < 2 * threads:
        for block in progress.steps(blocks):
            work(block)
        return
    inferring = torch.is_inference_mode_enabled()  # the caller's tensors can be filled only so

    def run(block: Any) -> None:
        with torch.inference_mode(inferring):
            work(block)

    with all_threads(1), ThreadPoolExecutor(threads) as pool:
        try:
            for future in progress.steps([pool.submit(run, block) for block in blocks]):
                future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def shares(replicates: int, rows: int) -> list[tuple[int, slice]]:
    """Each replicate's rows, cut so that every thread gets a piece."""
    step = max(1, -(-rows // -(-torch.get_num_threads() // replicates)))
    return [(r, slice(at, at + step)) for r in range(replicates) for at in range(0, rows, step)]
