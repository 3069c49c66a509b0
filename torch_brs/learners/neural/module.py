"""A user's own ``nn.Module`` as a learner."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torch_brs._support.checks import whole_number
from torch_brs._support.global_seed import seeded
from torch_brs.data.batch import Features
from torch_brs.learners.folds import Rows, training_rows
from torch_brs.learners.neural.mlp import CHECK_EVERY, loss_weight, split_rows
from torch_brs.learners.protocol import Learner, NotConverged, Task
from torch_brs.learners.regression import loss


def _evaluate(module: nn.Module, rows: Tensor) -> Tensor:
    out = module(rows.float())
    if out.numel() != len(rows):
        raise ValueError(f"the module must return one number a row, not shape {tuple(out.shape)}")
    return out.reshape(-1)


@dataclass(frozen=True)
class ModuleFit:
    members: list[list[list[nn.Module]]]  #: by replicate and fit

    @torch.no_grad()
    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        mean, var = x.values.new_zeros(2, *wanted.shape)
        for r, f in np.ndindex(*wanted.shape[:2]):
            for rows in wanted[r, f].nonzero().squeeze(1).split(8192) if wanted[r, f].any() else ():
                each = torch.stack([_evaluate(m, x.values[r, rows]) for m in self.members[r][f]])
                var[r, f, rows], mean[r, f, rows] = torch.var_mean(each.double(), 0)
        return mean, var


class TorchModule(Learner):
    """Train copies of your network, with early stopping as for ``MLP``.

    ``module`` is a function from the number of features to a new ``nn.Module``, or a module, whose
    present weights are then each copy's start and are left unchanged. It maps float32
    standardised features (row, feature) to one number a row: the standardised outcome, or a logit.
    With ``pooled``, an outcome network gets the treatment as one more feature, or with several
    arms as one for each arm but the largest.

    ``members``, ``learning_rate``, ``weight_decay``, ``batch_size``, ``max_steps`` and ``patience``
    are as for ``MLP``.
    """

    takes_weights = True

    def __init__(
        self,
        module: nn.Module | Callable[[int], nn.Module],
        members: int = 2,
        learning_rate: float = 0.01,
        weight_decay: float = 0.05,
        batch_size: int = 64,
        max_steps: int = 2000,
        patience: int = 4,
        pooled: bool = False,
    ) -> None:
        self.module = module
        self.members = members
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.batch_size = batch_size
        self.max_steps = max_steps
        self.patience = patience
        self.pooled = pooled

    @property
    def name(self) -> str:
        if isinstance(self.module, nn.Module):
            return type(self.module).__name__
        return self.module.__name__ if isinstance(self.module, type) else super().name

    def _train(self, task: Task, r: int, train: Rows, rng: np.random.Generator) -> nn.Module:
        x = task.x.values[r]
        y = task.y[r].float()
        weight = loss_weight(task)[r]
        source = self.module
        module = copy.deepcopy(source) if isinstance(source, nn.Module) else source(x.shape[-1])
        module = module.to(x.device, torch.float32)
        order, held = split_rows(train, rng)
        validation, free = torch.as_tensor(order.places, device=x.device).tensor_split([held])

        def error(rows: Tensor) -> Tensor:
            return (weight[rows] * loss(_evaluate(module, x[rows]), y[rows], task.family)).mean()

        with torch.no_grad():
            module.eval()
            error(validation)  # gives lazy layers their shapes
        optimizer = torch.optim.AdamW(
            module.parameters(), self.learning_rate, weight_decay=self.weight_decay
        )
        best = None
        least = math.inf
        waited = 0
        for _ in range(0, self.max_steps, CHECK_EVERY):
            module.train()
            for index in rng.integers(len(free), size=(CHECK_EVERY, self.batch_size)):
                optimizer.zero_grad()
                error(free[index]).backward()
                optimizer.step()
            module.eval()
            with torch.no_grad():
                current = float(error(validation))
                waited = waited + 1
            if current < least:
                best = copy.deepcopy(module)
                least = current
                waited = 0
            if waited >= self.patience:
                break
        if best is None:
            raise NotConverged("training diverged; lower the learning rate")
        return best

    def fit(self, task: Task) -> ModuleFit:
        members = range(whole_number("members", self.members, 2))
        fits = []
        for r, (stream, trains) in enumerate(zip(task.streams, training_rows(task))):
            with seeded(stream.integer(), task.y.device):
                rng = stream.generator()
                fits.append([[self._train(task, r, t, rng) for _ in members] for t in trains])
        return ModuleFit(fits)
