"""Tell a fault of the machine from a failure of a method. Only the second is a result."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

_MEMORY = re.compile(r"MemoryError|out of memory|can't allocate memory|ALLOC_FAILED|bad_alloc")
_DEVICE = re.compile(
    r"AcceleratorError|KilledWorker|(CUDA|CUDA driver|HIP|cuDNN|cusolver|Triton) [Ee]rror"
    r"|CUBLAS_STATUS|^KernelError"
)


class KernelError(RuntimeError):
    """With ``strict=True``: slower code would have to take the place of a GPU kernel."""


def describe(error: BaseException) -> str:
    """As a study stores it. The tests below take this text, so that they serve stored errors."""
    return f"{type(error).__name__}: {error}"


def lacks_memory(description: str) -> bool:
    return bool(_MEMORY.search(description))


def of_the_machine(description: str) -> bool:
    return lacks_memory(description) or bool(_DEVICE.search(description))


def raise_if_of_the_machine(error: Exception) -> None:
    if of_the_machine(describe(error)):
        raise error


@contextmanager
def explained(consequence: str) -> Iterator[None]:
    """Add to a fault of the machine what it has led to, and the remedy."""
    try:
        yield
    except KernelError as error:
        error.add_note(
            f"{consequence} Without strict=True, slower code would take over. 'torch-brs check' "
            "tells more."
        )
        raise
    except Exception as error:
        if lacks_memory(describe(error)):
            error.add_note(
                f"The device ran out of memory. {consequence} Free some, use fewer chains or "
                "learners, or use another device."
            )
        elif of_the_machine(describe(error)):
            error.add_note(
                f"The device failed. {consequence} Start Python anew, and if it fails again run "
                "'torch-brs check'."
            )
        raise
