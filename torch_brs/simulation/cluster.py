"""Run batches on a dask.distributed cluster. Only the driver writes results."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch_brs._support.checks import optional, warn_of
from torch_brs.simulation.job import Job
from torch_brs.simulation.queue import Queue
from torch_brs.simulation.store import Row
from torch_brs.simulation.worker import failed_rows, run_as_worker

CONNECT_SECONDS = 10
#: After so long without a worker, the user is told what the study is waiting for.
PATIENCE_SECONDS = 3.0
POLL_SECONDS = 0.02


@contextmanager
def connect(scheduler: str | None, client: Any) -> Iterator[Any]:
    """A client for the user's own cluster, which stays up."""
    distributed = optional("distributed", "dask")
    if client is not None:
        yield client
        return
    try:
        remote = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answered at {scheduler} ({error}). Check that it is running."
        ) from None
    with remote:
        yield remote


def seats(workers: dict[str, dict[str, Any]]) -> dict[Any, tuple[int, int]]:
    """For each worker's name: its rank on its host, and how many tasks that host runs at once."""
    slots: Counter[str] = Counter()
    ranks: dict[Any, tuple[int, str]] = {}
    for worker in sorted(workers.values(), key=lambda each: str(each["name"])):
        host = worker["host"]
        ranks[worker["name"]] = (sum(other == host for _, other in ranks.values()), host)
        slots[host] += worker["nthreads"]
    return {name: (rank, slots[host]) for name, (rank, host) in ranks.items()}


def _work(
    job: bytes, replicates: Sequence[int], device: Any, seating: dict[Any, tuple[int, int]]
) -> tuple[list[Row], float]:
    from distributed import get_worker

    rank, tasks = seating.get(get_worker().name, (0, max(1, len(seating))))
    return run_as_worker(job, replicates, device, rank, tasks)


def await_workers(client: Any) -> dict[str, dict[str, Any]]:
    """The cluster's workers, once it has any."""
    began = time.monotonic()
    announce = True
    while not (workers := client.sync(client.scheduler.identity, n_workers=-1)["workers"]):
        if announce and time.monotonic() - began > PATIENCE_SECONDS:
            address = client.scheduler.address
            message = (
                f"The study is waiting for a worker, because the Dask scheduler at {address} has "
                f"none. Start one with: dask worker {address}"
            )
            warn_of([message])
            announce = False
        time.sleep(10 * POLL_SECONDS)
    return dict(workers)


def _next_finished(client: Any, finished: Any) -> Any:
    """Wait for a batch, and notice if the last worker leaves meanwhile."""
    checked = time.monotonic()
    while not finished.has_ready():
        time.sleep(POLL_SECONDS)
        if time.monotonic() - checked > PATIENCE_SECONDS:
            await_workers(client)
            checked = time.monotonic()
    return next(finished)


def run_on_cluster(
    client: Any, job: Job, queue: Queue, device: Any
) -> Iterator[tuple[list[Row], float]]:
    """Yield batches as they finish, with only a few in flight for each worker.

    Dask moves a dead worker's batches to another, and after a few deaths gives up on all of them,
    the innocent too. The ``Queue`` then finds the guilty one.
    """
    from distributed import KilledWorker, as_completed

    packed = job.packed()
    running: dict[Any, list[int]] = {}
    finished = as_completed(loop=client.loop)
    try:
        while queue.goes_on(bool(running)):
            workers = await_workers(client)
            room = 2 * sum(worker["nthreads"] for worker in workers.values())
            while queue.has_waiting and len(running) < room:
                batch = queue.take()
                future = client.submit(_work, packed, batch, device, seats(workers), pure=False)
                running[future] = batch
                finished.add(future)
            future = _next_finished(client, finished)
            batch = running.pop(future)
            try:
                rows, seconds = future.result()
            except KilledWorker as error:
                if queue.gives_up(batch):
                    yield failed_rows(job, batch[0], error), 0.0
            else:
                queue.finished(batch, seconds)
                yield rows, seconds
    finally:
        if running:
            client.cancel(list(running))
