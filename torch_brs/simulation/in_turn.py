"""Run a study's batches in this process."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from torch_brs.simulation.job import Job
from torch_brs.simulation.queue import Queue
from torch_brs.simulation.reading import with_studies
from torch_brs.simulation.store import Row
from torch_brs.simulation.worker import OnTheHost, draw_on_the_host, run_batch


def _prepared(job: Job, replicates: list[int]) -> tuple[Job, OnTheHost]:
    drawn = draw_on_the_host(job, replicates, job.draw)
    return with_studies(job, drawn.samples), drawn


def run_in_turn(
    job: Job, queue: Queue, device: Any, is_on_a_gpu: bool
) -> Iterator[tuple[list[Row], float]]:
    """While a GPU works on one batch, a thread draws and checks the next."""
    looks_ahead = is_on_a_gpu and job.is_all_our_own and not job.design.is_batched
    with ThreadPoolExecutor(1) as thread:

        def take() -> tuple[list[int], Future[tuple[Job, OnTheHost]] | None] | None:
            if not queue.has_waiting:
                return None
            batch = queue.take()
            return batch, thread.submit(_prepared, job, batch) if looks_ahead else None

        taken = take()
        while taken:
            batch, prepared = taken
            own, drawn = prepared.result() if prepared else (job, None)
            following = take() if looks_ahead else None
            rows, seconds = run_batch(own, batch, device, drawn=drawn)
            queue.finished(batch, seconds)
            yield rows, seconds
            taken = following or take()
