"""How many replicates run at once."""

from __future__ import annotations

import math
import sys

import torch

from torch_brs._support import memory
from torch_brs._support.checks import whole_number
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import make_recipe, recipe_for
from torch_brs.simulation.job import Job, study_of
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


def fitting_in_memory(
    job: Job, device: torch.device, memory_gb: float | None, remote: bool, workers: int
) -> int:
    """How many replicates fit on each worker, judged by the first data set that can be drawn.

    This also tries the settings, so that a bad one is refused before anything runs.
    """
    leaders = [names[0] for names in job.groups() if job.kind(names[0]) == "learners"]
    names = dict.fromkeys([*leaders, *filter(job.synthesises, job.methods)])
    options = [job.options(name) for name in names]
    needs = [1.0]
    for chosen in options:
        recipe = make_recipe(chosen, job.n, 1)
        needs.append(memory_needed(recipe, (job.n, 1), device))
        if not remote:
            check_backend(recipe.settings.backend, device)
    if remote and memory_gb is None:  # the workers' memory is not this machine's
        return sys.maxsize
    spread = device.type == "cuda" and device.index is None
    sharers = math.ceil(workers / max(1, torch.cuda.device_count())) if spread else workers
    memory.batch_size(max(needs), device, memory_gb, sharers)
    for replicate in range(3):
        try:
            studies = [study_of(job.draw(replicate), chosen) for chosen in options]
        except Exception:  # the replicate's own run records the cause
            continue
        for chosen, study in zip(options, studies):
            recipe = recipe_for(chosen, study)
            inputs = 0 if study.inputs is None else study.inputs.nbytes
            needs.append(inputs + memory_needed(recipe, study.values.shape, device, study.family))
        break
    return memory.batch_size(max(needs), device, memory_gb, sharers)
