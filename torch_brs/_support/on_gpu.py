"""Choose between a step's tensor code and its Triton kernel, which is checked at first use.

The sampler has a back end of its own for that.
"""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch

from torch_brs._support import faults
from torch_brs._support.checks import warn_of

_ALLOWED = ContextVar("whether steps may use Triton", default=False)


@contextmanager
def allowing(backend: str) -> Iterator[None]:
    """Steps use their kernels only within this, and not if the ``backend`` is torch's."""
    token = _ALLOWED.set(backend != "torch")
    try:
        yield
    finally:
        _ALLOWED.reset(token)


@cache
def kernel_fault(
    check: Callable[..., None], device: torch.device, *variant: Hashable
) -> str | None:
    """Why the kernel that ``check`` compares with tensor code cannot be trusted, if it cannot."""
    try:
        with allowing("torch"):
            check(device, *variant)
    except Exception as error:  # a compiler, a driver or the comparison may object
        if faults.lacks_memory(faults.describe(error)):
            raise  # that says nothing about the kernel, and must not be remembered
        fault = faults.describe(error).strip()[:300]
        message = (
            f"A step uses slower tensor code, as its GPU kernel failed a check on {device} "
            f"({fault}). Results are not affected; backend='torch' silences this."
        )
        warn_of([message])
        return fault
    return None


def has_kernel(check: Callable[..., None], device: torch.device, *variant: Hashable) -> bool:
    """``variant`` is all that selects a compiled version of it."""
    if not (_ALLOWED.get() and device.type == "cuda" and importlib.util.find_spec("triton")):
        return False
    return kernel_fault(check, device, *variant) is None


def launch(kernel: Any, programs: int, *arguments: Any, **constants: int) -> None:
    """Tensors that the kernel writes must be contiguous. The first argument is a tensor."""
    if not programs:
        return
    given = [each.contiguous() if torch.is_tensor(each) else each for each in arguments]
    with torch.cuda.device_of(given[0]):
        kernel[(programs,)](*given, **constants)
