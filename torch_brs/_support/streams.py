"""Random streams, each a function of (seed, replicate, purpose) and of nothing else."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from numbers import Integral

import numpy as np


@dataclass(frozen=True)
class Stream:
    """A named position in the tree of random streams under one seed."""

    seed: int
    path: tuple[int, ...] = ()

    @classmethod
    def root(cls, seed: int | None) -> Stream:
        """Start a tree. ``None`` takes fresh entropy from the operating system."""
        if seed is None:
            return cls(int(np.random.SeedSequence().generate_state(1)[0]))
        if not isinstance(seed, Integral) or seed < 0:
            raise ValueError(f"seed must be a whole number of 0 or more, or None; got {seed!r}.")
        return cls(int(seed))

    def child(self, *steps: int | str) -> Stream:
        """Descend by a replicate number or the name of a purpose."""
        keys = (zlib.crc32(s.encode()) if isinstance(s, str) else int(s) for s in steps)
        return Stream(self.seed, (*self.path, *keys))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=self.path))

    def words(self, count: int) -> np.ndarray:
        """``count`` 32-bit words, to key a generator that is not NumPy's."""
        return np.random.SeedSequence(self.seed, spawn_key=self.path).generate_state(count)

    def integer(self) -> int:
        """A seed for libraries that take one."""
        return int(self.words(1)[0] >> 1)
