"""The steps of training, for many networks at once.

A tensor's elements go network by network: it is (copy, candidate, …), or belongs to one network.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

#: Adam's decay rates for the gradient and for its square, and its floor on their size.
BETA_1 = 0.9
BETA_2 = 0.95
FLOOR = 1e-8
#: Decay would take an idle weight down to subnormal numbers, at which a CPU is very slow.
#: So now and then, one below this share of the learning rate is set to 0.
NEGLIGIBLE = 1e-3


class Trainable(NamedTuple):
    values: Tensor
    rate: float = 1.0  #: its learning rate, as a multiple of the network's
    decay: float = 1.0  #: likewise
    least_rate: float = 0.0  #: for a weight that we added to a user's module


class Optimizer(Protocol):
    def step(self, objective: Callable[[], Tensor], share: float, decay: Tensor) -> None:
        """Lower ``objective`` at this ``share`` of the full rate. ``decay`` is (network, 1)."""


class LayerwiseAdam:
    """AdamW with one second moment for each tensor of each network, not for each weight.

    Plain AdamW moves a weight as fast for noise as for signal, so its decay cannot switch an idle
    covariate off. Here the decay acts as a true ridge penalty on each layer.
    """

    def __init__(self, trainables: Sequence[Trainable], networks: int, rate: float) -> None:
        self.tensors = [each.values for each in trainables]
        self.flat = [each.values.detach().view(networks, -1) for each in trainables]
        self.averages = [torch.zeros_like(flat) for flat in self.flat]
        like = self.flat[0]
        self.rates = like.new_tensor(
            [max(rate * each.rate, each.least_rate) for each in trainables]
        )
        self.decays = like.new_tensor([each.decay for each in trainables])
        self.sizes = like.new_tensor([flat.shape[1] for flat in self.flat])
        self.average_square = like.new_zeros(networks, len(trainables))
        self.negligible = NEGLIGIBLE * rate
        self.steps = 0

    def _gradients(self, objective: Callable[[], Tensor]) -> list[Tensor]:
        found = torch.autograd.grad(objective(), self.tensors, allow_unused=True)
        return [
            torch.zeros_like(flat) if gradient is None else gradient.to_dense().reshape(flat.shape)
            for gradient, flat in zip(found, self.flat)
        ]

    def step(self, objective: Callable[[], Tensor], share: float, decay: Tensor) -> None:
        gradients = self._gradients(objective)
        self.steps += 1
        lengths = torch.stack([torch.linalg.vector_norm(each, dim=1) for each in gradients], 1)
        self.average_square.lerp_(lengths.square() / self.sizes, 1 - BETA_2)
        size = (self.average_square / (1 - BETA_2**self.steps)).sqrt() + FLOOR
        step_sizes = self.rates * (share / (1 - BETA_1**self.steps)) / size
        kept = (-share * self.rates * self.decays * decay).exp()
        parts = zip(self.flat, self.averages, gradients, kept.split(1, 1), step_sizes.split(1, 1))
        for flat, average, gradient, keep, step_size in parts:
            average.lerp_(gradient, 1 - BETA_1)
            flat.mul_(keep).addcmul_(average, step_size, value=-1)
            if self.steps % 10 == 0:
                flat.copy_(hardshrink(flat, self.negligible))
                average.copy_(hardshrink(average, FLOOR**2))


class OwnOptimizer:
    """The user's, for a single network. The schedule scales its rates, and the decay is added."""

    def __init__(self, make: Any, trainables: Sequence[Trainable], rate: float) -> None:
        self.trainables = trainables
        theirs = [each.values for each in trainables if not each.least_rate]
        self.own = make(theirs, lr=rate) if isinstance(make, type) else make(theirs)
        added = [each for each in trainables if each.least_rate]
        self.others = [torch.optim.Adam([each.values], each.least_rate) for each in added]
        self.groups = [group for each in (self.own, *self.others) for group in each.param_groups]
        self.rates = [group["lr"] for group in self.groups]

    def step(self, objective: Callable[[], Tensor], share: float, decay: Tensor) -> None:
        def closure() -> Tensor:
            for each in self.trainables:
                each.values.grad = None
            value = objective()
            value.backward()
            return value.detach()

        for group, rate in zip(self.groups, self.rates):
            group["lr"] = share * rate
        self.own.step(closure)
        for other in self.others:
            other.step()
        for each in self.trainables:
            each.values.detach().mul_((-share * self.rates[0] * each.decay * decay[0, 0]).exp())
