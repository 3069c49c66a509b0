"""What a job will need, and what the device has."""

from __future__ import annotations

from pathlib import Path

import psutil
import torch

GIB = 2**30
#: The share of free memory that a job may take when no budget is given.
DEFAULT_SHARE = 0.8


def _container_room() -> float:
    """What a Linux control group still allows, counting file cache as free."""
    try:
        folder = Path("/sys/fs/cgroup")
        used = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return int((folder / "memory.max").read_text()) - int(used["anon"])
    except (OSError, ValueError, KeyError):
        return float("inf")


def budget(device: torch.device, memory_gb: float | None) -> float:
    """The bytes that a job may use."""
    if memory_gb is not None:
        if not memory_gb > 0:
            raise ValueError(f"memory_gb must be positive, or None; got {memory_gb!r}.")
        return memory_gb * GIB
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return DEFAULT_SHARE * (torch.cuda.mem_get_info(device)[0] + cached)
    return DEFAULT_SHARE * min(psutil.virtual_memory().available, _container_room())


def batch_size(each: float, device: torch.device, memory_gb: float | None, workers: int = 1) -> int:
    """How many data sets of ``each`` bytes fit at once. Refuses if not even one does.

    ``memory_gb`` is for one worker. Without it, the ``workers`` share what the device has.
    """
    shared = memory_gb is None and workers > 1
    room = budget(device, memory_gb) / (workers if shared else 1)
    if each > room:
        whose = f" for each of {workers} workers" if shared else ""
        raise ValueError(
            f"One data set needs about {each / GIB:.3g} GB on {device}, and the budget is "
            f"{room / GIB:.3g} GB{whose}. Use fewer {'workers, ' if shared else ''}chains, "
            "neighbors, learners or rows, or raise memory_gb if the device has more."
        )
    return int(room // each)
