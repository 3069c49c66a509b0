"""Choose the device and the back end."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Sequence
from typing import Any

import torch

from torch_brs._support import faults, on_gpu
from torch_brs._support.devices import CPU, device_fault, usable_device
from torch_brs._support.kernels import NO_TRITON, fault_of
from torch_brs.synthesis.backends import selfcheck
from torch_brs.synthesis.backends.numba_backend import NumbaSampler
from torch_brs.synthesis.backends.torch_backend import TorchSampler
from torch_brs.synthesis.state import Problem, Sampler


def _sampler_fault(card: torch.device) -> str | None:
    """A card that fails in the check is passed over too, as nothing has been put on it yet."""
    try:
        return fault_of(selfcheck.KERNEL, card, selfcheck.DEFAULT_VARIANTS[0])
    except RuntimeError as error:
        if faults.lacks_memory(faults.describe(error)):
            raise
        return faults.describe(error).splitlines()[0]


def choose_device(device: Any, backend: str, card: str = "cuda") -> torch.device:
    """The device that ``device`` names. ``"auto"`` takes the ``card`` only if it has been tried."""
    if device != "auto":
        return usable_device(device)
    if backend == "numba" or not torch.cuda.is_available():
        return CPU
    fault = device_fault(card)
    if not fault and backend != "torch":
        fault = _sampler_fault(torch.device(card))
    if not fault:
        return torch.device(card)
    on_gpu.fall_back(
        f"The GPU cannot run the kernel {selfcheck.KERNEL.name!r} ({fault}).",
        "Running on the CPU. 'torch-brs check' tells more. device='cpu' silences this, and "
        "device='cuda' uses the GPU anyway.",
    )
    return CPU


def check_backend(name: str, device: torch.device) -> None:
    """Refuse a back end that cannot run on the device."""
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"The numba back end runs on the CPU, not on {device}. Use 'auto'.")
    if name == "triton":
        if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
            raise ValueError(
                f"The triton back end needs a GPU, and the device is {device}. Use backend='auto'."
            )
        if importlib.util.find_spec("triton") is None:
            raise ValueError(f"{NO_TRITON}. Or use backend='torch'.")


def choose_backend(name: str, problems: Sequence[Problem], chains: int) -> type[Sampler]:
    device = problems[0].mean.device
    check_backend(name, device)
    if device.type == "cuda":
        chosen = [selfcheck.KERNEL.is_chosen_for(device, each, chains) for each in problems]
        return selfcheck.triton_sampler() if all(chosen) and name != "torch" else TorchSampler
    if name == "triton":  # in its interpreter
        return selfcheck.triton_sampler()
    return NumbaSampler if name != "torch" and device.type == "cpu" else TorchSampler
