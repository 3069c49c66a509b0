"""Choose the back end."""

from __future__ import annotations

import importlib.util
import os
from functools import cache

import torch

from torch_brs._support.checks import optional, warn_of
from torch_brs.synthesis.backends.numba_backend import NumbaSampler
from torch_brs.synthesis.backends.torch_backend import TorchSampler
from torch_brs.synthesis.state import Sampler


@cache
def _triton_fault(device: torch.device) -> str | None:
    """Why the Triton kernels cannot be trusted on this device, if they cannot."""
    try:
        from torch_brs.synthesis.backends.selfcheck import compare
        from torch_brs.synthesis.backends.triton_backend import TritonSampler

        compare(TritonSampler, device)
    except Exception as error:  # a compiler, a driver or the comparison may object
        return f"{type(error).__name__}: {str(error).strip()[:300]}"
    return None


def check_backend(name: str, device: torch.device) -> None:
    """Refuse a back end that cannot run on the device."""
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"The numba back end runs on the CPU, not on {device}. Use 'auto'.")
    if name == "triton":
        if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
            raise ValueError(
                f"The triton back end needs a GPU, and the device is {device}. Use backend='auto'."
            )
        optional("triton", "gpu")


def choose_backend(name: str, device: torch.device) -> type[Sampler]:
    check_backend(name, device)
    if name == "numba" or (name == "auto" and device.type == "cpu"):
        return NumbaSampler
    if name == "torch" or (name == "auto" and device.type != "cuda"):
        return TorchSampler
    if importlib.util.find_spec("triton") is None:
        fault: str | None = "Triton is not installed; it comes with the 'gpu' extra"
    else:
        fault = _triton_fault(device) if device.type == "cuda" else None
    if fault:
        message = (
            f"Using the slower torch back end, as the fused GPU kernels failed their check on "
            f"{device} ({fault}). Results are not affected; backend='torch' silences this."
        )
        warn_of([message])
        return TorchSampler
    from torch_brs.synthesis.backends.triton_backend import TritonSampler

    return TritonSampler
