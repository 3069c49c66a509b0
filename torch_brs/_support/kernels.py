"""A Triton kernel beside the tensor code that defines it. The two are compared at first use."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_brs._support import faults, on_gpu
from torch_brs._support.devices import copied, device_fault, tensors_in

NO_TRITON = (
    "Triton is not installed. On Linux it comes with torch's CUDA and ROCm builds, and on Windows "
    "with the 'gpu' extra"
)

Arguments = tuple[Any, ...]
#: Is shown each call of a kernel or of its tensor code.
Watcher = Callable[["Kernel", Arguments], None]

_IS_CHECKING = ContextVar("whether a kernel is being checked", default=False)
_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher of the kernels", default=None)


def launch(kernel: Any, programs: int, *arguments: Any, **constants: int) -> None:
    """Tensors that the kernel writes must be contiguous. The first argument is a tensor."""
    if not programs:
        return
    given = [each.contiguous() if torch.is_tensor(each) else each for each in arguments]
    with torch.cuda.device_of(given[0]):
        kernel[(programs,)](*given, **constants)


def output(like: Tensor, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """New memory that a kernel is to fill. In a check it holds values that no kernel gives.

    An allocator hands back memory that was just freed, which may hold the right answer.
    """
    memory = like.new_empty(shape, dtype=dtype)
    if _IS_CHECKING.get():
        memory.fill_(torch.nan if memory.is_floating_point() else -1)
    return memory


@contextmanager
def _checking() -> Iterator[None]:
    """Within this, no step owes anything to another kernel."""
    checking, watching = _IS_CHECKING.set(True), _WATCHER.set(None)
    try:
        with on_gpu.using("torch"):
            yield
    finally:
        _IS_CHECKING.reset(checking)
        _WATCHER.reset(watching)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def _raise_if_the_device_failed(error: Exception, device: torch.device) -> None:
    """That says nothing about the kernel, and no later result could be trusted.

    Triton also reports a kernel that the driver will not load as an error of CUDA's, which leaves
    the device sound.
    """
    description = faults.describe(error)
    if faults.lacks_memory(description):
        raise error
    if faults.of_the_machine(description) and "Triton Error" not in description:
        raise error
    if fault := device_fault(device):
        raise RuntimeError(f"CUDA error after a kernel's check: {fault}") from error


@dataclass(frozen=True, eq=False)
class Kernel:
    """``fused`` and ``tensor_code`` take the same arguments, and return all that they work out."""

    name: str
    fused: Callable[..., Any]
    tensor_code: Callable[..., Any]
    #: From a device and a variant to the arguments of the check at first use.
    small_case: Callable[..., Arguments]
    #: ``rtol`` and ``atol``, if not torch's usual ones for the type.
    tolerance: Mapping[str, float] = field(default_factory=dict)
    #: From the arguments to all that selects a compiled version.
    variant_of: Callable[..., tuple[Hashable, ...]] = lambda *_: ()
    #: From either function and the arguments to what is compared.
    trial: Callable[..., Any] = lambda function, *arguments: function(*arguments)

    def compare(self, arguments: Arguments) -> None:
        """Raise ``AssertionError`` unless the kernel gives what the tensor code gives."""
        with _checking():
            found = self.trial(self.fused, *copied(arguments))
            expected = self.trial(self.tensor_code, *copied(arguments))
        torch.testing.assert_close(found, expected, **self.tolerance)  # type: ignore[arg-type]

    def repeat(self, arguments: Arguments) -> None:
        """Raise ``AssertionError`` unless two runs agree to the last bit. A race would not."""
        runs = []
        for own in (copied(arguments), copied(arguments)):
            with _checking():
                runs.append(tensors_in((self.fused(*own), own)))
        torch.testing.assert_close(*runs, rtol=0, atol=0, equal_nan=True)

    def check(self, device: torch.device, *variant: Hashable) -> None:
        with _checking():
            arguments = self.small_case(device, *variant)
        self.compare(arguments)

    def is_trusted(self, device: torch.device, *variant: Hashable) -> bool:
        """Whether to use it. If it should serve and cannot, that is a fallback."""
        if not (on_gpu.allows_kernels() and device.type == "cuda"):
            return False
        if fault := fault_of(self, device, *variant):
            on_gpu.fall_back(
                f"The GPU kernel {self.name!r} failed its check on {device} ({fault}).",
                "Slower tensor code took its place. backend='torch' chooses that without a "
                "warning, and strict=True makes this an error.",
            )
        return fault is None

    def is_chosen_for(self, device: torch.device, *arguments: Any) -> bool:
        if watcher := _WATCHER.get():
            watcher(self, arguments)
        return self.is_trusted(device, *self.variant_of(*arguments))

    def run(self, device: torch.device, *arguments: Any) -> Any:
        function = self.fused if self.is_chosen_for(device, *arguments) else self.tensor_code
        return function(*arguments)


@cache
def fault_of(kernel: Kernel, device: torch.device, *variant: Hashable) -> str | None:
    """Why this variant of the kernel cannot be trusted on the device, if it cannot."""
    if importlib.util.find_spec("triton") is None:
        return NO_TRITON
    try:
        kernel.check(device, *variant)
    except Exception as error:  # a compiler, a driver or the comparison may object
        _raise_if_the_device_failed(error, device)
        return " ".join(faults.describe(error).split())[:300]
    return None
