"""One of the parts into which a job array cuts a study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch_brs._support.checks import whole_number


class Shard(NamedTuple):
    """It has every ``parts``-th replicate, from the ``first`` on."""

    first: int = 0
    parts: int = 1

    @classmethod
    def of(cls, given: Any) -> Shard:
        """The last number is the same shard as 0, so an array may count from 0 or from 1."""
        if isinstance(given, str) or not (isinstance(given, Sequence) and len(given) == 2):
            raise ValueError(f"shard must be a pair, such as (3, 100) for 3 of 100; got {given!r}.")
        parts = whole_number("The number of shards", given[1], 1)
        return cls(whole_number("A shard's number", given[0], 0, parts) % parts, parts)

    @property
    def name(self) -> str:
        return f"shard-{self.first}-of-{self.parts}"

    def among(self, replicates: int) -> range:
        """Its own, of the study's first so many."""
        return range(self.first, replicates, self.parts)

    def place(self, replicate: int) -> int | None:
        """Among its own, or ``None`` if it is another shard's."""
        place, remainder = divmod(replicate, self.parts)
        return place if remainder == self.first else None


WHOLE = Shard()
