"""The rows that each copy of the network trains on, and their order, worked out on the device."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.philox import permutations
from torch_brs._support.tensors import first_true
from torch_brs.learners.protocol import Task

#: The penalty was set for networks that train on this share of their rows.
TRAINING_SHARE = 0.875
#: So many different steps through the rows take turns, epoch by epoch.
STRIDES = 251


@cache
def _primes(device: torch.device) -> Tensor:
    """They exceed any number of rows, so steps of that length reach every row once."""
    # The only other numbers that pass Fermat's test to both these bases are far apart.
    odd = range(2**28 + 1, 2**29, 20_002)
    found = (k for k in odd if pow(2, k - 1, k) == pow(3, k - 1, k) == 1)
    return torch.tensor([next(found) for _ in range(STRIDES)], device=device)


class Minibatch(NamedTuple):
    """Each is (copy, row)."""

    rows: Tensor  #: numbered through all replicates, one after another
    y: Tensor
    weight: Tensor  #: for averaging a copy's losses

    def of(self, values: Tensor) -> Tensor:
        """From (replicate, row, …) to (copy, row, …)."""
        return values.flatten(0, 1).index_select(0, self.rows.flatten()).unflatten(0, self.y.shape)

    def split(self, size: int) -> list[Minibatch]:
        return list(map(Minibatch._make, zip(*(part.split(size, 1) for part in self))))


class Rows(NamedTuple):
    """Of each copy, in a random order."""

    listed: Minibatch  #: padded, and with weights whose mean is 1
    length: Tensor  #: (copy, 1), without the padding
    effective_size: Tensor  #: (copy, 1), of its fit
    member: Tensor  #: (copy, 1): its number among those of its fit

    @classmethod
    def of(cls, task: Task, chosen: Tensor, members: int = 1) -> Rows:
        """``chosen`` is (replicate, fit, row). Each fit has so many ``members``."""
        replicates, fits, size = chosen.shape
        order = permutations(task.streams, "minibatches", size, chosen.device)
        places, real = first_true(chosen.flatten(0, 1), order.repeat_interleave(fits, 0))
        copy = torch.arange(replicates * fits * members, device=chosen.device).unsqueeze(1)
        rows = places.repeat_interleave(members, 0) + size * (copy // (fits * members))
        real = real.repeat_interleave(members, 0)
        count = real.sum(1, True)
        weight = task.row_weight.flatten()[rows] * real
        weight = weight * count / weight.sum(1, True).clamp_min(1e-300)
        listed = Minibatch(rows, task.y.flatten()[rows].float(), weight.float())
        effective_size = task.train_weight.sum(-1).view(-1, 1).repeat_interleave(members, 0)
        return cls(listed, count, TRAINING_SHARE * effective_size.float(), copy % members)

    def _at(self, places: Tensor) -> Minibatch:
        return Minibatch._make(part.gather(1, places) for part in self.listed)

    def first(self, width: int) -> Minibatch:
        """So many, with padding. A copy's weights add up to 1."""
        number = torch.arange(width, device=self.length.device)
        found = self._at(number % self.length.clamp_min(1))
        weight = found.weight.double() * (number < self.length)
        return found._replace(weight=(weight / weight.sum(1, True).clamp_min(1e-300)).float())

    def minibatches(self, done: int, steps: int, size: int) -> Minibatch:
        """Those of the next ``steps``, on end. On average, the weights of each add up to 1.

        Each epoch walks through the list in steps of another length.
        """
        seen = torch.arange(done * size, (done + steps) * size, device=self.length.device)
        epoch = seen // self.length + self.member * (STRIDES // 7)
        found = self._at((_primes(seen.device)[epoch % STRIDES] * seen + epoch) % self.length)
        return found._replace(weight=found.weight / size)
