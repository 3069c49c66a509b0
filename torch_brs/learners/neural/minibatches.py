"""The rows that each copy of a network trains on, and those that it holds out to be checked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs.learners.folds import split_validation, training_rows
from torch_brs.learners.protocol import Task

VALIDATION_SHARE = 0.125
MOST_VALIDATION_ROWS = 1000


class Copy(NamedTuple):
    """One member of the ensemble of one fit. Its candidates for the decay share all of this."""

    replicate: int
    fit: int
    stream: Stream
    training: np.ndarray
    validation: np.ndarray


class Minibatch(NamedTuple):
    """Each is (copy, row). Rows are numbered through all replicates, one after another."""

    places: np.ndarray  #: on the host, where inputs are read
    on_device: Tensor  #: the same numbers
    y: Tensor
    weight: Tensor  #: for averaging a copy's losses

    def of(self, values: Tensor) -> Tensor:
        """From (replicate, row, …) to (copy, row, …)."""
        chosen = values.flatten(0, 1).index_select(0, self.on_device.flatten())
        return chosen.unflatten(0, self.places.shape)

    def split(self, size: int) -> list[Minibatch]:
        starts = range(0, self.places.shape[1], size)
        return [Minibatch._make(part[:, at : at + size] for part in self) for at in starts]


def make_copies(task: Task, members: int) -> list[Copy]:
    """By replicate, then fit, then member. Clusters are held out whole."""
    copies = []
    for replicate, fits in enumerate(training_rows(task)):
        for fit, member in np.ndindex(len(fits), members):
            if len(fits[fit].places) < 2:
                raise ValueError("a fold leaves it fewer than two rows to train on")
            stream = task.streams[replicate].child(fit, member)
            rng = stream.child("validation").generator()
            rows, held = split_validation(fits[fit], VALIDATION_SHARE, MOST_VALIDATION_ROWS, rng)
            copies.append(Copy(replicate, fit, stream, rows.places[held:], rows.places[:held]))
    return copies


class Minibatches:
    """Goes through each copy's training rows again and again, each time in a new order."""

    def __init__(self, task: Task, copies: Sequence[Copy]) -> None:
        self.copies = copies
        self.y = task.y.flatten().float()
        self.weight = task.row_weight.flatten()
        self.rows = task.y.shape[1]
        self.first_row = self.rows * np.array([[copy.replicate] for copy in copies])
        self.rngs = [copy.stream.child("minibatches").generator() for copy in copies]
        self.waiting = [copy.training[:0] for copy in copies]
        fits = [copy.replicate * task.train.shape[1] + copy.fit for copy in copies]
        fits_on_device = torch.as_tensor(np.array(fits), device=task.y.device)
        usual = (task.train * task.row_weight.unsqueeze(1)).sum(-1) / task.train.sum(-1)
        self.usual_weight = usual.flatten()[fits_on_device].unsqueeze(1)
        #: (copy, 1): the effective sample size of its training rows.
        effective_size = task.train_weight.sum(-1).flatten()[fits_on_device].unsqueeze(1)
        self.effective_size = (1 - VALIDATION_SHARE) * effective_size.float()

    def _batch(self, rows: np.ndarray) -> Minibatch:
        places = rows + self.first_row
        index = torch.as_tensor(places, device=self.y.device)
        return Minibatch(places, index, self.y[index], self.weight[index])

    def _all_of(self, rows: Sequence[np.ndarray], width: int) -> Minibatch:
        """A copy's weights add up to 1, and are 0 for padding."""
        counts = np.array([[len(each)] for each in rows])
        batch = self._batch(np.stack([np.resize(each, width) for each in rows]))
        weight = batch.weight * torch.as_tensor(np.arange(width) < counts, device=self.y.device)
        return batch._replace(weight=(weight / weight.sum(1, keepdim=True)).float())

    def validation(self) -> Minibatch:
        """All the held-out rows."""
        rows = [copy.validation for copy in self.copies]
        return self._all_of(rows, max(map(len, rows)))

    def _next_rows(self, number: int, count: int) -> np.ndarray:
        rows = self.copies[number].training
        epochs = max(0, -(-(count - len(self.waiting[number])) // len(rows)))
        shuffled = [self.rngs[number].permutation(rows) for _ in range(epochs)]
        queue = (
            np.concatenate([self.waiting[number], *shuffled]) if epochs else self.waiting[number]
        )
        self.waiting[number] = queue[count:]
        return queue[:count]

    def next(self, steps: int, size: int) -> list[Minibatch]:
        """So many minibatches, sent to the device at once. On average, the weights of each add up
        to 1.
        """
        rows = [self._next_rows(number, steps * size) for number in range(len(self.copies))]
        batch = self._batch(np.stack(rows))
        weight = (batch.weight / (size * self.usual_weight)).float()
        return batch._replace(weight=weight).split(size)
