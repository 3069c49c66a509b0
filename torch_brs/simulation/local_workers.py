"""Run batches in processes on this machine. Only the driver writes results."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from torch_brs._support.process import is_running
from torch_brs.simulation.job import Job
from torch_brs.simulation.queue import Queue
from torch_brs.simulation.store import Row
from torch_brs.simulation.worker import failed_rows, run_as_worker


class KilledWorker(RuntimeError):
    """Dask's name for it, by which a study's folder knows a fault of the machine."""


def _end_with(driver: int) -> None:
    """A driver that is killed cannot stop its workers, which would keep their GPUs' memory."""

    def watch() -> None:
        while is_running(driver):
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class _Worker:
    """It has a pool of its own, so that its death harms no other worker's batch."""

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.pool: ProcessPoolExecutor | None = None

    def stop(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(kill_workers=True)
        self.pool = None

    def submit(self, *arguments: Any) -> Future[tuple[list[Row], float]]:
        if self.pool is not None:
            with suppress(BrokenProcessPool):  # it may have died while it was idle
                return self.pool.submit(run_as_worker, *arguments)
        self.stop()
        self.pool = ProcessPoolExecutor(1, initializer=_end_with, initargs=(os.getpid(),))
        self.started = self.pool.submit(os.getpid)
        return self.pool.submit(run_as_worker, *arguments)

    def check_it_had_started(self) -> None:
        """Otherwise its death is no fault of a replicate's."""
        if error := self.started.exception():
            raise RuntimeError(
                "A worker of the study could not be started. Check the machine's free memory, and "
                "run the study again, perhaps without workers=. With out=, it resumes."
            ) from error


class LocalWorkers:
    def __init__(self, count: int) -> None:
        self.workers = [_Worker(rank) for rank in range(count)]

    def close(self) -> None:
        for worker in self.workers:
            worker.stop()

    def run(self, job: Job, queue: Queue, device: Any) -> Iterator[tuple[list[Row], float]]:
        """Yield batches as they finish."""
        packed = job.packed()
        running: dict[Future[Any], tuple[_Worker, list[int]]] = {}
        try:
            while queue.goes_on(bool(running)):
                busy = [worker for worker, _ in running.values()]
                for worker in self.workers:
                    if queue.has_waiting and worker not in busy:
                        batch = queue.take()
                        seat = worker.rank, len(self.workers)
                        running[worker.submit(packed, batch, device, *seat)] = worker, batch
                future = wait(running, return_when=FIRST_COMPLETED).done.pop()
                worker, batch = running.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    queue.finished(batch, future.result()[1])
                    yield future.result()
                    continue
                worker.check_it_had_started()
                worker.stop()
                if queue.gives_up(batch):
                    death = KilledWorker("its worker died each time that it ran this replicate")
                    yield failed_rows(job, batch[0], death), 0.0
        finally:
            for worker, _ in running.values():  # whose results are no longer wanted
                worker.stop()
