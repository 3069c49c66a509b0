"""What a stage is told, and what its tests give back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import torch

from torch_brs.full_check.journal import Journal

#: Of every study in the check.
SEED = 35_000
#: A figure fails if it is more than so many Monte Carlo standard errors from where it should be.
ERRORS = 4


class Sizes(NamedTuple):
    rows: int  #: of a study's data sets
    replicates: dict[int, int]  #: of Simulation 1, by the size of a batch
    replicates_a_core: int
    plasmode_replicates: int
    estimator_rows: int
    many_rows: int


REAL = Sizes(1000, {1: 4, 64: 128, 512: 512}, 16, 256, 1000, 100_000)
REHEARSAL = Sizes(400, {1: 1, 2: 2, 4: 4}, 2, 4, 200, 2500)


@dataclass(frozen=True)
class Setting:
    device: torch.device  #: the CPU in a rehearsal
    journal: Journal

    @property
    def is_rehearsal(self) -> bool:
        return self.device.type == "cpu"

    @property
    def sizes(self) -> Sizes:
        return REHEARSAL if self.is_rehearsal else REAL

    def wait(self) -> None:
        """Until the device has done all that it was given."""
        if not self.is_rehearsal:
            torch.cuda.synchronize(self.device)


@dataclass(frozen=True)
class Finding:
    detail: str
    figures: dict[str, Any] = field(default_factory=dict)
    #: What is wrong, in a phrase each. The figures are kept all the same.
    faults: list[str] = field(default_factory=list)


class Skipped(Exception):
    """A test lacks an optional package, or the result of another stage."""


#: Each test's name, and the function that runs it.
Tests: TypeAlias = Iterator[tuple[str, Callable[[], Finding]]]
