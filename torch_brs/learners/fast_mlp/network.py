"""The network and its training, in tensor code for any device. ``fused`` does the same on a CPU.

A covariate's embedding is scale·(base + curve + level), interpolated between knots. A curve's rises
are products of two weights, so a ridge penalty acts as a lasso on them, and allows a step. With
the first layer, the scale makes it a group lasso on the covariates. η is three hidden layers'
output, plus a linear function of the embeddings, which is an additive model.

Tensors begin with the *copy*: a member of one fit's ensemble in one data set.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, pad

from brs_kernels.cpu import network as layout
from brs_kernels.cpu.network import BETA_1, BETA_2, CHANNELS, LAYERS, WIDTH
from torch_brs._support import philox
from torch_brs._support.streams import Stream
from torch_brs.learners.fast_mlp.knots import Knots
from torch_brs.learners.fast_mlp.rows import Minibatch
from torch_brs.learners.neural.perceptron import Start
from torch_brs.learners.regression import loss

#: With more covariates than this, the first layer's weights move more slowly, as they are smaller.
USUAL_COVARIATES = 25


def _starts(knots: Knots) -> list[Start]:
    """In the order of the kernels' layout."""
    covariates = len(knots.counts)
    inputs = -(-covariates * CHANNELS // WIDTH) * WIDTH
    rises = (knots.first[knots.numbers] * CHANNELS,)
    first_rate = min(1, (USUAL_COVARIATES / covariates) ** 0.5)
    bias = Start((WIDTH,), sd=0.5, decay=0)
    return [
        Start((covariates * CHANNELS,), mean=0.7, decay=2),
        Start(rises, decay=0.25),
        Start(rises, mean=0.3, decay=0.25),
        Start((knots.first[-1] * CHANNELS,), sd=0.3, decay=0.2),
        Start((inputs,), rate=0.3),
        Start((WIDTH,), sd=WIDTH**-0.5),
        Start((1,), decay=0),
        Start((covariates * CHANNELS * WIDTH,), sd=covariates**-0.5, rate=first_rate),
        bias,
        *[Start((WIDTH * WIDTH,), sd=1.5 * WIDTH**-0.5), bias] * (LAYERS - 1),
    ]


@dataclass(frozen=True)
class Networks:
    weights: Tensor  #: (copy, weight): all the tensors, one after another
    starts: list[Start]
    base: Tensor  #: (copy, knot, channel)
    free: Tensor  #: (copy, knot)
    first_knot: Tensor  #: (covariate + 1,)
    numbers: int
    knots_per_number: int

    @classmethod
    def start(cls, knots: Knots, streams: Sequence[Stream], base: Tensor, bias: Tensor) -> Networks:
        """There is a stream for each replicate. Uniform weights are the same on every device."""
        starts = _starts(knots)
        sizes = [start.shape[0] for start in starts]
        copies = torch.arange(len(base) // len(streams), device=base.device)
        uniforms = philox.uniforms(philox.keys(streams, 1, base.device), copies, sum(sizes), 0, 0)
        draws = ((uniforms.flatten(0, 2)[:, : sum(sizes)] - 0.5) * 12**0.5).split(sizes, 1)
        tensors = [start.mean + start.sd * draw for start, draw in zip(starts, draws)]
        tensors[layout.OUTPUT_BIAS] = bias.float().view(-1, 1)
        return cls(
            weights=torch.cat(tensors, 1),
            starts=starts,
            base=base,
            free=knots.free.repeat_interleave(len(copies), 0),
            first_knot=knots.numeric.new_tensor(knots.first),
            numbers=knots.numbers,
            knots_per_number=knots.at.shape[2],
        )

    @property
    def sizes(self) -> list[int]:
        return [start.shape[0] for start in self.starts]

    @property
    def begins(self) -> list[int]:
        return [0, *accumulate(self.sizes)]

    def _embed(self, tensors: Sequence[Tensor], positions: Tensor) -> Tensor:
        copies, knots = self.free.shape
        rises = tensors[layout.RISE] * tensors[layout.FACTOR]
        rises = rises.view(copies, self.numbers, self.knots_per_number, CHANNELS)
        running = rises.new_ones(self.knots_per_number, self.knots_per_number).tril()
        curves = ((running - running.mean(0)) @ rises).flatten(1, 2)
        table = self.base + self.free.unsqueeze(-1) * tensors[layout.LEVEL].view_as(self.base)
        table = pad(table, (0, 0, 0, 1)) + pad(curves, (0, 0, 0, knots + 1 - curves.shape[1]))
        knot = (positions.long() + self.first_knot[:-1]).view(copies, -1, 1)
        below, above = (table.gather(1, (knot + k).expand(-1, -1, CHANNELS)) for k in (0, 1))
        embedded = below.lerp(above, positions.frac().view(copies, -1, 1))
        return embedded.view(*positions.shape[:2], -1) * tensors[layout.SCALE].unsqueeze(1)

    def eta(self, weights: Tensor, positions: Tensor) -> Tensor:
        """From (copy, row, covariate) to (copy, row)."""
        tensors = weights.split(self.sizes, 1)
        embedded = hidden = self._embed(tensors, positions)
        layers = tensors[layout.LAYER :]
        for matrix, bias in zip(layers[::2], layers[1::2]):
            x = torch.baddbmm(bias.unsqueeze(1), hidden, matrix.view(len(matrix), -1, WIDTH))
            t = (layout.GATE * x).clamp(-1, 1)
            hidden = x * (0.5 + t * (0.75 - 0.25 * t.square()))
        additive = embedded @ tensors[layout.SKIP][:, : embedded.shape[-1], None]
        deep = hidden @ tensors[layout.OUTPUT].unsqueeze(-1)
        return (additive + deep).squeeze(-1) + tensors[layout.OUTPUT_BIAS]


class Adam(NamedTuple):
    """It has one second moment for each tensor, so that the penalty switches idle weights off."""

    average: Tensor  #: (copy, weight)
    average_square: Tensor  #: (copy, tensor)
    rates: Tensor  #: (tensor,)
    decays: Tensor

    @classmethod
    def start(cls, networks: Networks, rate: float) -> Adam:
        weights = networks.weights
        rates, decays = weights.new_tensor([(each.rate, each.decay) for each in networks.starts]).T
        squares = weights.new_zeros(len(weights), len(rates))
        return cls(torch.zeros_like(weights), squares, rate * rates, decays.contiguous())


class Steps(NamedTuple):
    """Consecutive steps of training."""

    rows: Minibatch  #: those of all the steps, one after another
    share: Tensor  #: (step,), of the full learning rate
    penalty: Tensor  #: (copy, step): λ, where the objective is the mean loss + λ·|weights|²/2
    done: int  #: how many steps came before
    family: str


def _gradient(networks: Networks, positions: Tensor, rows: Minibatch, family: str) -> Tensor:
    with torch.enable_grad():
        weights = networks.weights.detach().requires_grad_()
        total = (
            rows.weight * loss(networks.eta(weights, rows.of(positions)), rows.y, family)
        ).sum()
        return torch.autograd.grad(total, weights)[0]


def train(networks: Networks, positions: Tensor, steps: Steps, adam: Adam) -> None:
    """In place. ``positions`` is (replicate, row, covariate)."""
    weights = networks.weights
    sizes = networks.first_knot.new_tensor(networks.sizes)
    tensor = torch.repeat_interleave(sizes, output_size=weights.shape[1])
    for number, rows in enumerate(steps.rows.split(steps.rows.y.shape[1] // len(steps.share))):
        done = steps.done + number + 1
        decay = steps.penalty[:, number, None] * adam.decays
        slope = _gradient(networks, positions, rows, steps.family) + decay[:, tensor] * weights
        squares = torch.stack([each.sum(1) for each in slope.square().split(networks.sizes, 1)], 1)
        adam.average_square.lerp_(squares / sizes.clamp_min(1), 1 - BETA_2)
        size = (adam.average_square / (1 - BETA_2**done)).sqrt() + layout.FLOOR
        rate = adam.rates * steps.share[number] / (1 - BETA_1**done)
        # A longer step would let the penalty carry a weight past 0.
        step_size = rate / size.maximum(rate * decay)
        adam.average.copy_(hardshrink(adam.average.lerp(slope, 1 - BETA_1), layout.LEAST_MOMENT))
        moved = weights - step_size[:, tensor] * adam.average
        weights.copy_(hardshrink(moved, layout.LEAST_WEIGHT))


def evaluate(networks: Networks, positions: Tensor, rows: Tensor) -> Tensor:
    """η at the ``rows`` (copy, row), which are numbered through all the replicates."""
    blocks = rows.split(2**12, 1)
    return torch.cat(
        [networks.eta(networks.weights, positions.flatten(0, 1)[b]) for b in blocks], 1
    )
