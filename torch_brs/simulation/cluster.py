"""Run batches on a dask.distributed cluster. Only the driver writes results."""

from __future__ import annotations

import logging
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cloudpickle
import torch
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from torch_brs.checks import optional, resolve_device
from torch_brs.simulation.job import Job, Row, failed_rows, run_batch

CONNECT_SECONDS = 10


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
        with local, distributed.Client(local, set_as_default=False) as own:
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


def _work(
    job: bytes, replicates: Sequence[int], device: Any, seating: dict[Any, tuple[int, int]]
) -> tuple[list[Row], float]:
    from distributed import get_worker

    rank, tasks = seating.get(get_worker().name, (0, max(1, len(seating))))
    threads = max(1, cpu_count() // tasks)
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    where = resolve_device(own_device(device, rank, torch.cuda.device_count()))
    return run_batch(cloudpickle.loads(job), replicates, where)


def run_on_cluster(
    client: Any, job: Job, batches: Sequence[Sequence[int]], device: Any
) -> Iterator[tuple[list[Row], float]]:
    """Yield batches as they finish, with only a few in flight for each worker.

    Dask moves a dead worker's batch to another. A batch that keeps killing workers is tried one
    replicate at a time, and the replicate that does it is recorded as failed.
    """
    from distributed import KilledWorker, as_completed

    packed, waiting = cloudpickle.dumps(job), deque(batches)
    running: dict[Any, Sequence[int]] = {}
    finished = as_completed(loop=client.loop)
    client.wait_for_workers(1)
    try:
        while waiting or running:
            workers = client.sync(client.scheduler.identity, n_workers=-1)["workers"]
            room = 2 * max(1, sum(worker["nthreads"] for worker in workers.values()))
            while waiting and len(running) < room:
                batch = waiting.popleft()
                future = client.submit(_work, packed, batch, device, seats(workers), pure=False)
                running[future] = batch
                finished.add(future)
            future = next(finished)
            batch = running.pop(future)
            try:
                yield future.result()
            except KilledWorker as error:
                if len(batch) > 1:
                    waiting.extend([replicate] for replicate in batch)
                else:
                    yield failed_rows(job, batch[0], error), 0.0
    finally:
        if running:
            client.cancel(list(running))
