"""Run batches on a dask.distributed cluster. Only the driver writes results."""

from __future__ import annotations

import logging
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import cloudpickle
import torch
from joblib import cpu_count

from torch_brs._support.checks import optional, warn_of
from torch_brs._support.process import SharedChange, leaving_no_trace
from torch_brs._support.threads import all_threads
from torch_brs.simulation.job import Job
from torch_brs.simulation.store import Row
from torch_brs.simulation.worker import failed_rows, run_batch
from torch_brs.synthesis.backends.choice import choose_device

CONNECT_SECONDS = 10
#: After so long without a worker, the user is told what the study is waiting for.
PATIENCE_SECONDS = 3.0
POLL_SECONDS = 0.02

_LOST_WORKERS = SharedChange()


def _keeping_lost_workers() -> AbstractContextManager[Any]:
    """Dask gives up a worker that is absent 15 seconds after a death, even if it is restarting."""
    import dask

    return dask.config.set({"distributed.deploy.lost-worker-timeout": "365 days"})


@contextmanager
def connect(workers: int | None, scheduler: str | None, client: Any) -> Iterator[Any]:
    """A client for the user's own cluster, which stays up, or for a new one on loopback."""
    distributed = optional("distributed", "dask")
    if client is not None:
        yield client
    elif scheduler is not None:
        try:
            remote = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No Dask scheduler answered at {scheduler} ({error}). Check that it is running."
            ) from None
        with remote:
            yield remote
    else:
        local = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.ERROR,
        )
        with (
            _LOST_WORKERS.held(_keeping_lost_workers),
            local,
            distributed.Client(local, set_as_default=False) as own,
        ):
            yield own


def seats(workers: dict[str, dict[str, Any]]) -> dict[Any, tuple[int, int]]:
    """For each worker's name: its rank on its host, and how many tasks that host runs at once."""
    slots: Counter[str] = Counter()
    ranks: dict[Any, tuple[int, str]] = {}
    for worker in sorted(workers.values(), key=lambda each: str(each["name"])):
        host = worker["host"]
        ranks[worker["name"]] = (sum(other == host for _, other in ranks.values()), host)
        slots[host] += worker["nthreads"]
    return {name: (rank, slots[host]) for name, (rank, host) in ranks.items()}


def own_device(device: Any, rank: int, gpus: int) -> Any:
    """Spread a host's workers over the GPUs that they see, unless one was named."""
    return f"cuda:{rank % gpus}" if gpus and str(device) in ("auto", "cuda") else device


@leaving_no_trace()
def _work(
    job: bytes, replicates: Sequence[int], device: Any, seating: dict[Any, tuple[int, int]]
) -> tuple[list[Row], float]:
    from distributed import get_worker

    rank, tasks = seating.get(get_worker().name, (0, max(1, len(seating))))
    work = cloudpickle.loads(job)
    own = own_device(device, rank, torch.cuda.device_count())
    where = choose_device("auto" if device == "auto" else own, work.paper["backend"], card=own)
    with all_threads(max(1, cpu_count() // tasks)):
        return run_batch(work, replicates, where)


def _check_some_will_restart(local: Any) -> None:
    if all(nanny.status.name in ("closed", "failed") for nanny in local.workers.values()):
        raise RuntimeError(
            "The study's workers have stopped, and Dask could not start them again. Check the "
            "machine's free memory, and run the study again. With out=, it resumes."
        )


def await_workers(client: Any, remote: bool) -> dict[str, dict[str, Any]]:
    """The cluster's workers, once it has any. Only a ``remote`` one can be given more."""
    began = time.monotonic()
    announce = remote
    while not (workers := client.sync(client.scheduler.identity, n_workers=-1)["workers"]):
        if not remote:
            _check_some_will_restart(client.cluster)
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


def _next_finished(client: Any, finished: Any, remote: bool) -> Any:
    """Wait for a batch, and notice if the last worker leaves meanwhile."""
    checked = time.monotonic()
    while not finished.has_ready():
        time.sleep(POLL_SECONDS)
        if time.monotonic() - checked > PATIENCE_SECONDS:
            await_workers(client, remote)
            checked = time.monotonic()
    return next(finished)


def run_on_cluster(
    client: Any, job: Job, batches: Sequence[Sequence[int]], device: Any, remote: bool
) -> Iterator[tuple[list[Row], float]]:
    """Yield batches as they finish, with only a few in flight for each worker.

    Dask moves a dead worker's batches to another, and after a few deaths gives up on all of them,
    the innocent too. Their replicates are tried singly. One that is given up again is a suspect,
    and runs at the end with nothing beside it. Only then is a death recorded as its failure.
    """
    from distributed import KilledWorker, as_completed

    packed = cloudpickle.dumps(job)
    waiting = deque(batches)
    suspects: deque[int] = deque()
    running: dict[Any, Sequence[int]] = {}
    finished = as_completed(loop=client.loop)
    try:
        while waiting or running or suspects:
            workers = await_workers(client, remote)
            room = 2 * sum(worker["nthreads"] for worker in workers.values())
            if alone := not (waiting or running):
                waiting.append([suspects.popleft()])
            while waiting and len(running) < room:
                batch = waiting.popleft()
                future = client.submit(_work, packed, batch, device, seats(workers), pure=False)
                running[future] = batch
                finished.add(future)
            future = _next_finished(client, finished, remote)
            batch = running.pop(future)
            try:
                yield future.result()
            except KilledWorker as error:
                if alone:
                    yield failed_rows(job, batch[0], error), 0.0
                elif len(batch) == 1:
                    suspects.append(batch[0])
                else:
                    waiting.extend([replicate] for replicate in batch)
    finally:
        if running:
            client.cancel(list(running))
