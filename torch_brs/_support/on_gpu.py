"""Whether a call may use the Triton kernels, and what happens when one cannot be trusted."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from torch_brs._support.checks import warn_of
from torch_brs._support.faults import KernelError
from torch_brs._support.notes import MINOR, Note


@dataclass(frozen=True)
class _Use:
    allows_kernels: bool
    strict: bool
    fallbacks: list[Note] = field(default_factory=list)


_USE: ContextVar[_Use | None] = ContextVar("use of the kernels", default=None)


@contextmanager
def using(backend: str, strict: bool = False) -> Iterator[list[Note]]:
    """Steps use their kernels only within this, and not if the ``backend`` is torch's.

    It gives the list in which each fallback is noted. With ``strict``, here or in a call around
    this one, a fallback is an error.
    """
    if strict not in (True, False):
        raise ValueError(f"strict must be True or False; got {strict!r}.")
    outer = _USE.get()
    use = _Use(backend != "torch", strict or (outer is not None and outer.strict))
    token = _USE.set(use)
    try:
        yield use.fallbacks
    finally:
        _USE.reset(token)


def allows_kernels() -> bool:
    use = _USE.get()
    return use is not None and use.allows_kernels


def fall_back(cause: str, consequence: str) -> None:
    """Note that slower code takes over. Both arguments are whole sentences."""
    use = _USE.get()
    note = Note("kernel_fallback", MINOR, f"{cause} {consequence}")
    if use is None:
        warn_of([note])
    elif use.strict:
        raise KernelError(cause)
    elif note not in use.fallbacks:
        use.fallbacks.append(note)
