"""How many replicates run at once."""

from __future__ import annotations

import math

import torch

from torch_brs._support import memory
from torch_brs._support.checks import whole_number
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import make_recipe, recipe_for
from torch_brs.simulation.job import Job, reading_of
from torch_brs.simulation.reading import First
from torch_brs.synthesis.backends.choice import check_backend

#: Larger batches gain nothing on a CPU, and would let memory grow with the study.
CPU_BATCH_PER_THREAD = 8
GPU_BATCH = 512
#: A batch of cheap methods may grow to so many replicates.
CHEAP_BATCH = 4096


def batch_limit(batch_size: int | None, device: torch.device, remote: bool) -> int:
    """The user's ``batch_size``, or the largest that pays."""
    if batch_size is not None:
        return whole_number("batch_size", batch_size, 1)
    if device.type != "cpu":
        return GPU_BATCH
    return CPU_BATCH_PER_THREAD * (1 if remote else torch.get_num_threads())


def check_options(job: Job, device: torch.device, remote: bool) -> None:
    """So that a bad one is refused before anything runs."""
    for options in job.options_with_learners:
        recipe = make_recipe(options, job.n, 1)
        if not remote:
            check_backend(recipe.settings.backend, device)


def fitting_in_memory(
    job: Job, first: First | None, device: torch.device, memory_gb: float | None, workers: int
) -> int:
    """How many replicates fit on each worker, judged by the ``first`` data set if there is one."""
    needs = [1.0]
    for options in job.options_with_learners:
        needs.append(memory_needed(make_recipe(options, job.n, 1), (job.n, 1), device))
        if first is not None:
            study = first.studies[reading_of(options)]
            recipe = recipe_for(options, study)
            inputs = 0 if study.inputs is None else study.inputs.nbytes
            needs.append(inputs + memory_needed(recipe, study.values.shape, device, study.family))
    spread = device.type == "cuda" and device.index is None
    sharers = math.ceil(workers / max(1, torch.cuda.device_count())) if spread else workers
    return memory.batch_size(max(needs), device, memory_gb, sharers)
