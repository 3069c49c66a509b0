"""Copies of a user's module in training: stacked by ``torch.func``, or one at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from torch_brs.learners.neural.minibatches import Minibatch
from torch_brs.learners.neural.optimizers import Optimizer, OwnOptimizer, Trainable
from torch_brs.learners.neural.reader import Reader
from torch_brs.learners.neural.training import Networks
from torch_brs.learners.neural.wiring import (
    Given,
    Wired,
    duplicate,
    frozen_tensors,
    recurrent_layers,
)

RowLoss = Callable[[Tensor, Tensor], Tensor]
#: The arms' shifts start from nothing, and could not get far at a rate meant for fine-tuning.
LEAST_SHIFT_RATE = 0.01


def own_state(wired: Wired) -> dict[str, Tensor]:
    """The weights and buffers that training may change."""
    frozen = set(map(id, frozen_tensors(wired)))
    named = (*wired.named_parameters(), *wired.named_buffers())
    return {name: tensor for name, tensor in named if id(tensor) not in frozen}


def _trainables(state: dict[str, Tensor], own_dimensions: int) -> list[Trainable]:
    """Biases and the gains of normalisation are vectors, and do not decay."""
    return [
        Trainable(
            values=each,
            decay=float(each.dim() - own_dimensions > 1),
            least_rate=LEAST_SHIFT_RATE if name == "shift" else 0.0,
        )
        for name, each in state.items()
        if each.requires_grad
    ]


class Single(Networks):
    """One module, called as its author would call it."""

    keeps_best = True

    def __init__(self, wired: Wired, read: Reader, loss: RowLoss, own_optimizer: Any) -> None:
        self.wired = wired
        self.read = read
        self.loss = loss
        self.own_optimizer = own_optimizer
        state = own_state(wired)
        self.trainables = _trainables(state, 0)
        self.buffer_names = [name for name, each in state.items() if not each.requires_grad]
        for layer in recurrent_layers(wired.train()):
            layer.flatten_parameters()  # as cuDNN wants them, and copying has undone

    @property
    def buffers(self) -> list[Tensor]:
        """Looked up anew, as a module may replace a buffer rather than change it."""
        return [self.wired.get_buffer(name) for name in self.buffer_names]

    def losses(self, rows: Minibatch, training: bool) -> Tensor:
        if self.wired.training != training:
            self.wired.train(training)
        given = tree_map_only(Tensor, lambda each: each[0], self.read(rows))
        return self.loss(self.wired(given), rows.y[0]).view(1, 1, -1)

    def optimizer(self, networks: int, rate: float) -> Optimizer:
        if self.own_optimizer is None:
            return super().optimizer(networks, rate)
        return OwnOptimizer(self.own_optimizer, self.trainables, rate)

    def trained(self) -> Wired:
        self.wired.zero_grad()
        return self.wired.eval()


def call_stacked(template: Wired, state: dict[str, Tensor], given: Given) -> Tensor:
    """From weights and rows that both lead with the networks, to η (network, row)."""
    leaves, layout = tree_flatten(given)

    def call(own: dict[str, Tensor], *parts: Any) -> Tensor:
        return functional_call(template, own, (tree_unflatten(parts, layout),))

    dimensions = (0, *(None if leaf is None else 0 for leaf in leaves))
    return torch.vmap(call, dimensions, randomness="different")(state, *leaves)


def stack_state(modules: Sequence[Wired], repeats: int) -> dict[str, Tensor]:
    states = [own_state(module) for module in modules for _ in range(repeats)]
    return {
        name: torch.stack([s[name].detach() for s in states]).requires_grad_(first.requires_grad)
        for name, first in states[0].items()
    }


class Stacked(Networks):
    """Several modules of one architecture, which one call runs."""

    keeps_best = True

    def __init__(
        self, modules: Sequence[Wired], candidates: int, read: Reader, loss: RowLoss
    ) -> None:
        self.template = modules[0].train()
        self.candidates = candidates
        self.read = read
        self.loss = loss
        self.state = stack_state(modules, candidates)
        self.trainables = _trainables(self.state, 1)

    @property
    def buffers(self) -> list[Tensor]:
        return [each for each in self.state.values() if not each.requires_grad]

    def _for_each_candidate(self, values: Tensor) -> Tensor:
        return values if self.candidates == 1 else values.repeat_interleave(self.candidates, 0)

    def losses(self, rows: Minibatch, training: bool) -> Tensor:
        if self.template.training != training:
            self.template.train(training)
        given = tree_map_only(Tensor, self._for_each_candidate, self.read(rows))
        eta = call_stacked(self.template, self.state, given)
        y = self._for_each_candidate(rows.y)
        return self.loss(eta.flatten(), y.flatten()).view(len(rows.y), self.candidates, -1)

    def _unstacked(self, network: int) -> Wired:
        module = duplicate(self.template)
        for name, tensor in own_state(module).items():
            tensor.detach().copy_(self.state[name][network].detach())
        return module.eval()

    def trained(self) -> list[list[Wired]]:
        """By copy and candidate."""
        starts = range(0, len(self.trainables[0].values), self.candidates)
        return [[self._unstacked(at + k) for k in range(self.candidates)] for at in starts]
