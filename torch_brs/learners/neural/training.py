"""The one trainer of all networks. Tensors are (copy, candidate) unless stated.

A *copy* is a member of one fit's ensemble in one data set. A *candidate* is a weight decay.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.tensors import settled
from torch_brs.learners.neural.minibatches import Copy, Minibatch, Minibatches
from torch_brs.learners.neural.optimizers import LayerwiseAdam, Optimizer, Trainable
from torch_brs.learners.protocol import Task

CHECK_EVERY = 20
#: The shares of the steps over which the learning rate, and a relative decay, rise from 0.
RATE_RISE = 0.1
DECAY_RISE = 0.3
#: A relative decay is multiplied by (noise SD)^NOISE_POWER · (USUAL_ROWS / rows)^ROWS_POWER. It
#: also grows with the root of the batch size, as the gradient's noise, which scales it, shrinks.
NOISE_POWER = 1.5
ROWS_POWER = 0.7
USUAL_ROWS = 700
USUAL_BATCH = 128


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch_size: int
    learning_rate: float
    patience: int | None
    decays: tuple[float, ...]
    relative: bool  #: whether the decays follow the noise and the number of rows

    def share_of_rate(self, step: int) -> float:
        """A straight rise, and then a straight fall to nearly 0."""
        return min((step + 1) / RATE_RISE, (self.steps - step) / (1 - RATE_RISE)) / self.steps

    @property
    def checks(self) -> list[int]:
        """After how many steps each check comes. The first is of the untrained network."""
        return [*range(0, self.steps, CHECK_EVERY), self.steps]


class Networks:
    """Many networks of one architecture. A tensor's elements go network by network."""

    trainables: Sequence[Trainable]
    #: Whether each goes back to its best check. A well-chosen decay makes the last one better.
    keeps_best = False

    @property
    def buffers(self) -> Sequence[Tensor]:
        """What training changes without a gradient."""
        return ()

    def losses(self, rows: Minibatch, training: bool) -> Tensor:
        """(copy, candidate, row)."""
        raise NotImplementedError

    def objective(
        self, rows: Minibatch, noise_sd: Tensor, effective_size: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each network's mean loss, and what it is to minimise. The others are (copy, 1)."""
        loss = mean_loss(self.losses(rows, True), rows)
        return loss, loss

    def optimizer(self, networks: int, rate: float) -> Optimizer:
        return LayerwiseAdam(self.trainables, networks, rate)


class History(NamedTuple):
    """The curves are (copy, candidate, check)."""

    training: Tensor
    validation: Tensor
    checks_made: Tensor  #: before it stopped
    kept_loss: Tensor  #: on the validation rows, of the weights that were kept; or infinite
    decay: Tensor  #: at the end


def mean_loss(losses: Tensor, rows: Minibatch) -> Tensor:
    return (losses * rows.weight.unsqueeze(1)).sum(-1)


class _Checkpoints:
    """The weights that each network will end with, and whether it has run out of patience."""

    def __init__(self, networks: Networks, like: Tensor, patience: int | None) -> None:
        self.networks = networks
        self.count = like.numel()
        self.kept = [tensor.clone() for tensor in self.current]
        self.keeps_best = networks.keeps_best or patience is not None
        self.patience = torch.inf if patience is None else patience
        self.loss = torch.full_like(like, torch.inf)
        self.waited = torch.zeros_like(like)
        self.made = torch.ones_like(like)

    @property
    def current(self) -> list[Tensor]:
        tensors = [*(each.values for each in self.networks.trainables), *self.networks.buffers]
        return [each.detach().view(self.count, each.numel() // self.count) for each in tensors]

    @property
    def stopped(self) -> Tensor:
        return self.waited >= self.patience

    def check(self, loss: Tensor) -> None:
        going = ~self.stopped
        keep = going & (loss < self.loss if self.keeps_best else loss.isfinite())
        self.made = self.made + going
        self.waited = (self.waited + 1) * ~keep
        self.loss = torch.where(keep, loss, self.loss)
        pairs = zip(self.current, self.kept)
        self.kept = [torch.where(keep.view(-1, 1), current, kept) for current, kept in pairs]

    def restore(self) -> None:
        for current, kept in zip(self.current, self.kept):
            current.copy_(kept)


class _Training:
    def __init__(
        self, networks: Networks, task: Task, copies: Sequence[Copy], schedule: Schedule
    ) -> None:
        self.networks = networks
        self.schedule = schedule
        self.gaussian = task.family == "gaussian"
        self.rows = Minibatches(task, copies)
        self.held_out = self.rows.validation().split(schedule.batch_size)
        count = len(copies) * len(schedule.decays)
        self.optimizer = networks.optimizer(count, schedule.learning_rate)
        self.candidates = self.rows.effective_size.new_tensor(schedule.decays).expand(
            len(copies), -1
        )
        self.noise_sd = torch.ones_like(self.rows.effective_size)
        self.losses: dict[int, Tensor] = {}  # by step, as an optimiser may ask several times

    def decay(self) -> Tensor:
        if not self.schedule.relative:
            return self.candidates
        by_rows = (USUAL_ROWS / self.rows.effective_size).log() * ROWS_POWER
        by_noise = self.noise_sd.log() * NOISE_POWER
        by_batch = (self.schedule.batch_size / USUAL_BATCH) ** 0.5
        return self.candidates * by_batch * (by_rows + by_noise).exp()

    def _objective(self, rows: Minibatch, step: int) -> Tensor:
        loss, objective = self.networks.objective(rows, self.noise_sd, self.rows.effective_size)
        self.losses.setdefault(step, loss.detach())
        return objective.sum()

    def advance(self, steps: range) -> Tensor:
        """Take these steps, and return their mean loss."""
        schedule = self.schedule
        decay = self.decay().reshape(-1, 1)
        self.losses.clear()
        for step, rows in zip(steps, self.rows.next(len(steps), schedule.batch_size)):
            rise = min(1.0, step / (DECAY_RISE * schedule.steps)) if schedule.relative else 1.0
            objective = partial(self._objective, rows, step)
            self.optimizer.step(objective, schedule.share_of_rate(step), rise * decay)
        return torch.stack(list(self.losses.values()), -1).mean(-1)

    @torch.no_grad()
    def validate(self) -> Tensor:
        """The loss on the held-out rows. The least so far is the estimate of the noise."""
        total = torch.zeros_like(self.candidates, dtype=torch.float64)
        for rows in self.held_out:
            total += mean_loss(self.networks.losses(rows, False).double(), rows)
        loss = total.float()
        if self.gaussian:
            least = loss.nan_to_num(torch.inf).amin(1, keepdim=True)
            self.noise_sd = self.noise_sd.minimum((2 * least).clamp_min(1e-6).sqrt())
        return loss


def train(networks: Networks, task: Task, copies: Sequence[Copy], schedule: Schedule) -> History:
    """Train the ``networks`` in place."""
    training = _Training(networks, task, copies, schedule)
    checks = schedule.checks
    untrained = training.validate()
    curves = untrained.new_full((2, *untrained.shape, len(checks)), torch.nan)
    curves[1, ..., 0] = untrained
    checkpoints = _Checkpoints(networks, untrained, schedule.patience)
    for check in progress.steps(range(1, len(checks))):
        curves[0, ..., check] = training.advance(range(checks[check - 1], checks[check]))
        curves[1, ..., check] = training.validate()
        checkpoints.check(curves[1, ..., check])
        if schedule.patience is not None and settled(checkpoints.stopped, check):
            break
    checkpoints.restore()
    return History(curves[0], curves[1], checkpoints.made, checkpoints.loss, training.decay())
