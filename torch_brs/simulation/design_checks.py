"""Whether each replicate depends on its own stream, and on nothing else."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from torch_brs._support import faults
from torch_brs._support.checks import listing, warn_of
from torch_brs._support.devices import CPU
from torch_brs.simulation.catalog import DESIGNS
from torch_brs.simulation.checksums import checksums, differing_parts
from torch_brs.simulation.job import Job
from torch_brs.simulation.worker import run_batch

STRAY_RANDOMNESS = (
    "The design gives other data each time that it is called, so the seed does not reproduce the "
    "study, and a change in it could go unnoticed. Take all its randomness from the generator that "
    "it is given."
)
IDENTICAL = (
    "The design gives the same outcomes in every replicate, so the study has seen one data set, "
    "and its Monte Carlo errors mean nothing. Set no seed in it, and draw from the generator that "
    "it is given."
)
#: So many replicates are compared.
COMPARED = 3
#: An answer in float32 may differ between batches by this share of its size.
ROUNDING = 1e-3


def check_design(job: Job, replicates: int) -> None:
    """One that fails here is left to its replicates' own runs, which record the cause."""
    if job.design in DESIGNS.values():
        return
    try:
        alone = [checksums(job.draw(k)) for k in range(min(COMPARED, replicates))]
        again = checksums(job.draw(0))
        together = again
        if job.design.is_batched:
            together = checksums(job.draw_together(range(COMPARED), CPU).samples()(0))
    except Exception as error:
        faults.raise_if_of_the_machine(error)
        return
    if differing_parts(alone[0], again):
        warn_of([STRAY_RANDOMNESS])
    elif mixed := differing_parts(again, together):
        raise ValueError(
            f"The batched design gives a replicate another {listing(mixed)} alone than in a batch, "
            "so the results would follow batch_size. Look for a mean, a sum or a sort over the "
            "first dimension, which is the replicate's."
        )
    if len(alone) == COMPARED and all(each.get("y") == alone[0].get("y") for each in alone):
        warn_of([IDENTICAL])


def _first_answers(job: Job, replicates: range, device: torch.device) -> np.ndarray:
    rows = [row for row in run_batch(job, replicates, device)[0] if row["replicate"] == 0]
    return np.array([row.get(key) for row in rows for key in ("estimate", "lower", "upper")], float)


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return not np.allclose(first, second, 0, ROUNDING * size, equal_nan=True)


def check_batched_methods(job: Job, device: torch.device) -> None:
    """One whose answers differ at random cannot be judged, and is warned of."""
    for name in (name for name in job.methods if job.kind(name) == "batched"):
        own = replace(job, methods={name: job.methods[name]})
        alone, again, together = (_first_answers(own, range(k), device) for k in (1, 1, COMPARED))
        if _differ(alone, again):
            message = (
                f"The batched method {name!r} gives other answers each time that it is called, so "
                "the seed does not reproduce the study. Have it take random, and draw from that."
            )
            warn_of([message])
        elif _differ(alone, together):
            raise ValueError(
                f"The batched method {name!r} answers a replicate otherwise alone than in a batch, "
                "so the results would follow batch_size. Look for a mean, a sum or a squeeze over "
                "the first dimension, which is the replicate's."
            )
