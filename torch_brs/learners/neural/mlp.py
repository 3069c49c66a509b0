"""Ensembles of small networks, trained with members, folds and replicates as batch dimensions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import elu

from torch_brs._support.checks import whole_number
from torch_brs._support.tensors import take
from torch_brs.data.batch import Features
from torch_brs.learners.folds import Rows, split_validation, training_rows
from torch_brs.learners.protocol import Learner, NotConverged, Task
from torch_brs.learners.regression import loss

CHECK_EVERY = 20
VALIDATION_SHARE = 0.15
MOST_VALIDATION_ROWS = 2000


def forward(layers: Sequence[Tensor], x: Tensor, heads: int) -> Tensor:
    """η (…, row) from ``x`` (…, row, feature). A layer is (…, inputs + 1, outputs), bias last.

    With several ``heads``, the last features indicate the arm. They are no inputs, but pick one of
    the heads, each of which owns an equal part of the last hidden layer.
    """
    inputs = x.shape[-1] - (heads - 1)
    hidden = x[..., :inputs]
    for layer in layers[:-1]:
        hidden = elu(hidden @ layer[..., :-1, :] + layer[..., -1:, :])
    if heads > 1:
        indicators = x[..., inputs:].expand(*hidden.shape[:-1], -1)
        arm = (indicators * torch.arange(1, heads, device=x.device)).sum(-1, True)
        owner = torch.arange(hidden.shape[-1], device=x.device) // (hidden.shape[-1] // heads)
        hidden = torch.cat([hidden * (owner == arm), indicators], -1)
    return (hidden @ layers[-1][..., :-1, :] + layers[-1][..., -1:, :]).squeeze(-1)


@dataclass(frozen=True)
class Ensemble:
    layers: list[Tensor]  #: each (replicate, fit, member, inputs + 1, outputs)
    heads: int = 1

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        step = max(1, 2**16 // self.layers[0][..., 0, 0].numel())
        blocks = x.values.float()[:, None, None].split(step, 3)
        parts = [torch.var_mean(forward(self.layers, rows, self.heads), 2) for rows in blocks]
        variance, mean = (torch.cat(each, -1) for each in zip(*parts))
        return mean, variance


def split_rows(rows: Rows, rng: np.random.Generator) -> tuple[Rows, int]:
    return split_validation(rows, VALIDATION_SHARE, MOST_VALIDATION_ROWS, rng)


def loss_weight(task: Task) -> Tensor:
    """The rows' weights in float32, with a mean of 1 so that they leave the step size alone."""
    return (task.row_weight / task.row_weight.mean(1, keepdim=True)).float()


class _Rows:
    """Each member's own validation rows, and minibatches from its other rows."""

    def __init__(self, task: Task, members: int, rngs: list[np.random.Generator]) -> None:
        fits = training_rows(task)
        order = np.zeros((*task.train.shape[:2], members, int(task.train.sum(-1).max())), np.int64)
        held = np.zeros((*order.shape[:3], 1), np.int64)
        for r, f, k in np.ndindex(*order.shape[:3]):
            rows, held[r, f, k] = split_rows(fits[r][f], rngs[r])
            order[r, f, k, : len(rows.places)] = rows.places
        self.order, self.held = (torch.as_tensor(a, device=task.y.device) for a in (order, held))
        self.free = task.train.sum(-1)[..., None, None] - self.held
        self.rngs = rngs
        self.validation = self.order[..., : int(held.max())]
        self.counts = torch.arange(int(held.max()), device=task.y.device) < self.held

    def minibatches(self, steps: int, size: int) -> tuple[Tensor, ...]:
        shape = (*self.order.shape[1:3], steps * size)
        uniform = np.stack([rng.random(shape) for rng in self.rngs])
        place = self.held + (torch.as_tensor(uniform, device=self.order.device) * self.free).long()
        return self.order.gather(-1, place.clamp_max(self.order.shape[-1] - 1)).split(size, -1)


class MLP(Learner):
    """An ensemble of multilayer perceptrons. Its variance is the spread of its members.

    Each member holds out 15% of its rows, and keeps the weights from its best check on them. It
    stops after ``patience`` checks, 20 steps apart, without improving, or after ``max_steps``.

    Parameters
    ----------
    hidden
        The width of each hidden layer.
    members
        How many networks are trained, at least 2.
    learning_rate, weight_decay, batch_size
        Those of AdamW.
    """

    takes_weights = True

    def __init__(
        self,
        hidden: tuple[int, ...] = (32, 32),
        members: int = 4,
        learning_rate: float = 0.01,
        weight_decay: float = 0.05,
        batch_size: int = 64,
        max_steps: int = 2000,
        patience: int = 6,
        pooled: bool = True,
    ) -> None:
        self.hidden = hidden
        self.members = members
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.batch_size = batch_size
        self.max_steps = max_steps
        self.patience = patience
        self.pooled = pooled

    def _heads(self, task: Task) -> int:
        return 1

    def _initial(self, task: Task, rngs: list[np.random.Generator]) -> list[Tensor]:
        heads = self._heads(task)
        hidden = [*self.hidden[:-1], self.hidden[-1] * heads]
        inputs = [task.x.values.shape[-1] - (heads - 1), *hidden[:-1], hidden[-1] + heads - 1]
        layers = []
        for size, out in zip(inputs, [*hidden, 1]):
            shape = (task.train.shape[1], self.members, size + 1, out)
            draws = np.stack([rng.uniform(-1, 1, shape) for rng in rngs]) / np.sqrt(size + 1)
            layers.append(task.y.new_tensor(draws).float().requires_grad_())
        return layers

    def fit(self, task: Task) -> Ensemble:
        whole_number("members", self.members, 2)
        rngs = [stream.generator() for stream in task.streams]
        heads = self._heads(task)
        layers = self._initial(task, rngs)
        rows = _Rows(task, self.members, rngs)
        x = task.x.values.float()
        y = task.y.float()
        weight = loss_weight(task)

        def losses(index: Tensor) -> Tensor:
            eta = forward(layers, take(x, index), heads)
            return take(weight, index) * loss(eta, take(y, index), task.family)

        optimizer = torch.optim.AdamW(layers, self.learning_rate, weight_decay=self.weight_decay)
        best = [layer.detach().clone() for layer in layers]
        least = torch.full(rows.order.shape[:3], torch.inf, device=y.device)
        waited = torch.zeros_like(least)
        for _ in range(0, self.max_steps, CHECK_EVERY):
            with torch.enable_grad():
                for index in rows.minibatches(CHECK_EVERY, self.batch_size):
                    optimizer.zero_grad()
                    losses(index).mean(-1).sum().backward()
                    optimizer.step()
            with torch.no_grad():
                error = (losses(rows.validation) * rows.counts).sum(-1)
                better = (error < least) & (waited < self.patience)
                least = torch.where(better, error, least)
                waited = (waited + 1) * ~better
                best = [torch.where(better[..., None, None], *pair) for pair in zip(layers, best)]
            if (waited >= self.patience).all():
                break
        if not least.isfinite().all():
            raise NotConverged("training diverged; lower the learning rate")
        return Ensemble(best, heads)


class TwoHeadedMLP(MLP):
    """An ``MLP`` whose arms share all hidden layers but the last, and have a head each.

    As a propensity learner it is a plain ``MLP``.
    """

    def _heads(self, task: Task) -> int:
        return 1 + task.x.treatment_columns
