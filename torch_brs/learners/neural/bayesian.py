"""A Bayesian neural network, by mean-field variational inference."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import elu

from torch_brs._support.checks import whole_number
from torch_brs.data.batch import Features
from torch_brs.learners.neural.curves import Curves
from torch_brs.learners.neural.minibatches import Copy, Minibatch, make_copies
from torch_brs.learners.neural.optimizers import Trainable
from torch_brs.learners.neural.options import make_schedule
from torch_brs.learners.neural.perceptron import normal_draws
from torch_brs.learners.neural.training import Networks, mean_loss, train
from torch_brs.learners.protocol import Learner, Task
from torch_brs.learners.regression import loss

#: A layer's weights have normal priors with this SD over the root of its number of inputs.
PRIOR_SD = 2.0
FIRST_LOG_SD = -4.0


def forward(layers: Sequence[Tensor], x: Tensor) -> Tensor:
    """η (…, row) from ``x`` (…, row, feature). A layer is (…, inputs + 1, outputs), bias last."""
    hidden = x
    for layer in layers[:-1]:
        hidden = elu(hidden @ layer[..., :-1, :] + layer[..., -1:, :])
    return (hidden @ layers[-1][..., :-1, :] + layers[-1][..., -1:, :]).squeeze(-1)


@dataclass(frozen=True)
class PosteriorDraws:
    layers: list[Tensor]  #: each (replicate, fit, draw, inputs + 1, outputs)
    curves: Curves

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        step = max(1, 2**16 // self.layers[0][0, ..., 0, 0].numel())
        blocks = x.values.float()[:, None, None].split(step, 3)
        parts = [torch.var_mean(forward(self.layers, rows), 2) for rows in blocks]
        variance, mean = (torch.cat(each, -1) for each in zip(*parts))
        return mean, variance


class _MeanField(Networks):
    """Independent normal weights. Each layer's means and log SDs are (copy, 1, inputs + 1, …)."""

    def __init__(self, hidden: Sequence[int], task: Task, copies: Sequence[Copy]) -> None:
        self.x = task.x.values.float()
        self.family = task.family
        widths = [self.x.shape[-1], *hidden, 1]
        self.shapes = [(inputs + 1, outputs) for inputs, outputs in zip(widths, widths[1:])]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.rngs = [copy.stream.child("noise").generator() for copy in copies]
        normals = self._by_layer(normal_draws(copies, "weights", sum(self.sizes), self.x.device))
        self.means = [(each / each.shape[2] ** 0.5).requires_grad_() for each in normals]
        self.log_sds = [torch.full_like(each, FIRST_LOG_SD).requires_grad_() for each in normals]
        self.trainables = [Trainable(each) for each in self.means]
        self.trainables += [Trainable(each, rate=3) for each in self.log_sds]

    def _by_layer(self, flat: Tensor) -> list[Tensor]:
        parts = zip(flat.split(self.sizes, -1), self.shapes)
        return [part.reshape(len(flat), -1, *shape) for part, shape in parts]

    def draw(self, count: int) -> list[Tensor]:
        noise = [rng.standard_normal((count, sum(self.sizes)), np.float32) for rng in self.rngs]
        normals = self._by_layer(torch.as_tensor(np.stack(noise), device=self.x.device))
        layers = zip(self.means, self.log_sds, normals)
        return [mean + log_sd.exp() * normal for mean, log_sd, normal in layers]

    def divergence(self) -> Tensor:
        """(copy, 1): Kullback and Leibler's, from the prior."""
        parts = []
        for mean, log_sd in zip(self.means, self.log_sds):
            prior_variance = PRIOR_SD**2 / mean.shape[2]
            log_ratio = 2 * log_sd - math.log(prior_variance)
            each = (log_ratio.exp() + mean.square() / prior_variance - 1 - log_ratio) / 2
            parts.append(each.sum((2, 3)))
        return torch.stack(parts, -1).sum(-1)

    def losses(self, rows: Minibatch, training: bool) -> Tensor:
        eta = forward(self.draw(1) if training else self.means, rows.of(self.x).unsqueeze(1))
        return loss(eta, rows.y.unsqueeze(1), self.family)

    def objective(
        self, rows: Minibatch, noise_sd: Tensor, effective_size: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The negative evidence lower bound for each row, times the noise's variance."""
        own = mean_loss(self.losses(rows, True), rows)
        return own, own + noise_sd.square() * self.divergence() / effective_size


class BayesianMLP(Learner):
    """A network with normal priors on its weights, fitted by mean-field variational inference.

    The mean and variance come from ``samples`` posterior draws. Like any mean-field fit, it tends
    to understate the variance. The noise is estimated on an eighth of the rows, which are held out.

    Parameters
    ----------
    hidden
        The width of each hidden layer.
    steps, learning_rate, batch_size
        As for ``MLP``, whose ``max_steps`` is ``steps`` here.
    """

    takes_weights = True
    _batched = True

    def __init__(
        self,
        hidden: tuple[int, ...] = (16,),
        steps: int = 600,
        learning_rate: float = 0.03,
        batch_size: int = 256,
        samples: int = 32,
        pooled: bool = True,
    ) -> None:
        self.hidden = hidden
        self.steps = steps
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self.samples = samples
        self.pooled = pooled

    def fit(self, task: Task) -> PosteriorDraws:
        whole_number("samples", self.samples, 2)
        schedule = make_schedule(self.steps, self.batch_size, self.learning_rate, None, 0.0, ())
        copies = make_copies(task, 1)
        with torch.inference_mode(False), torch.enable_grad():
            networks = _MeanField(self.hidden, task, copies)
            history = train(networks, task, copies, schedule)
        draws = networks.draw(self.samples)
        layers = [each.detach().unflatten(0, (len(task.y), -1)) for each in draws]
        return PosteriorDraws(layers, Curves.of(history, 1, schedule, task))
