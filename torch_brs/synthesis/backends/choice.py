"""Choose the device and the back end."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch

from torch_brs._support import faults, on_gpu
from torch_brs._support.checks import warn_of
from torch_brs._support.devices import CPU, device_fault, usable_device
from torch_brs.synthesis.backends import selfcheck
from torch_brs.synthesis.backends.numba_backend import NumbaSampler
from torch_brs.synthesis.backends.selfcheck import Variant
from torch_brs.synthesis.backends.torch_backend import TorchSampler
from torch_brs.synthesis.state import Problem, Sampler

NO_TRITON = (
    "Triton is not installed. On Linux it comes with torch's CUDA and ROCm builds, and on Windows "
    "with the 'gpu' extra"
)


@cache
def triton_fault(device: torch.device, variant: Variant) -> str | None:
    """Why the Triton kernels of this variant cannot be trusted on this device, if they cannot."""
    if importlib.util.find_spec("triton") is None:
        return NO_TRITON
    try:
        from torch_brs.synthesis.backends.triton_backend import TritonSampler

        with on_gpu.allowing("torch"):  # so that the reference owes nothing to any kernel
            selfcheck.compare(TritonSampler, device, variant)
    except Exception as error:  # a compiler, a driver or the comparison may object
        if faults.lacks_memory(faults.describe(error)):
            raise  # that says nothing about the kernels, and must not be remembered
        return faults.describe(error).strip()[:300]
    return None


def choose_device(device: Any, backend: str, card: str = "cuda") -> torch.device:
    """The device that ``device`` names. ``"auto"`` takes the ``card`` only if it has been tried."""
    if device != "auto":
        return usable_device(device)
    if backend == "numba" or not torch.cuda.is_available():
        return CPU
    fault = device_fault(card)
    if not fault and backend != "torch":
        fault = triton_fault(torch.device(card), selfcheck.DEFAULT_VARIANTS[0])
    if not fault:
        return torch.device(card)
    message = (
        f"Running on the CPU, as the GPU cannot run the fused sampler ({fault}). 'torch-brs check' "
        "tells more. device='cpu' silences this, and device='cuda' uses the GPU anyway."
    )
    warn_of([message])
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


def choose_backend(name: str, problems: Sequence[Problem]) -> type[Sampler]:
    device = problems[0].mean.device
    check_backend(name, device)
    if name == "numba" or (name == "auto" and device.type == "cpu"):
        return NumbaSampler
    if name == "torch" or (name == "auto" and device.type != "cuda"):
        return TorchSampler
    variants = map(Variant.of, problems) if device.type == "cuda" else ()
    fault = next(filter(None, (triton_fault(device, variant) for variant in variants)), None)
    if fault:
        message = (
            f"Using the slower torch back end, as the fused GPU kernels failed their check on "
            f"{device} ({fault}). Results are not affected; backend='torch' silences this."
        )
        warn_of([message])
        return TorchSampler
    from torch_brs.synthesis.backends.triton_backend import TritonSampler

    return TritonSampler
