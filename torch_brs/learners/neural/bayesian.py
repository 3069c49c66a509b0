"""A Bayesian neural network in Pyro."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_brs._support.global_seed import seeded
from torch_brs.learners.neural.mlp import Ensemble, forward
from torch_brs.learners.protocol import Learner, Task


class BayesianMLP(Learner):
    """A network with normal priors on its weights, fitted by mean-field variational inference.

    All folds are fitted at once. The mean and variance come from ``samples`` posterior draws;
    like any mean-field fit, it tends to understate the variance.

    Parameters
    ----------
    hidden
        The width of each hidden layer.
    steps, learning_rate, batch_size
        Those of Adam.
    """

    takes_weights = True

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

    def _posterior_draws(self, x: Tensor, y: Tensor, weight: Tensor, family: str) -> list[Tensor]:
        import pyro
        from pyro.distributions import Bernoulli, Normal
        from pyro.infer import TraceMeanField_ELBO

        sizes = [x.shape[-1], *self.hidden, 1]
        shapes = [(len(weight), a + 1, b) for a, b in zip(sizes, sizes[1:])]
        means = [(x.new_empty(s).normal_() / s[1] ** 0.5).requires_grad_() for s in shapes]
        log_sds = [x.new_full(shape, -4.0, requires_grad=True) for shape in shapes]
        log_noise = x.new_full((len(weight), 1), -0.5, requires_grad=True)

        def model(rows: Tensor) -> None:
            priors = [Normal(x.new_zeros(s), 2 / math.sqrt(s[1])).to_event(3) for s in shapes]
            eta = forward(
                [pyro.sample(f"layer{k}", p) for k, p in enumerate(priors)], x[rows], heads=1
            )
            noise = Normal(eta, log_noise.exp()) if family == "gaussian" else Bernoulli(logits=eta)
            log_likelihood = (weight[:, rows] * noise.log_prob(y[rows])).sum()
            pyro.factor("y", log_likelihood * len(y) / len(rows))

        def guide(rows: Tensor) -> None:
            for k, (mean, log_sd) in enumerate(zip(means, log_sds)):
                pyro.sample(f"layer{k}", Normal(mean, log_sd.exp()).to_event(3))

        optimizer = torch.optim.Adam([*means, *log_sds, log_noise])
        elbo = TraceMeanField_ELBO()
        for step in range(self.steps):
            rows = torch.randint(len(y), (self.batch_size,), device=x.device)
            optimizer.zero_grad()
            elbo.differentiable_loss(model, guide, rows).backward()
            optimizer.param_groups[0]["lr"] = self.learning_rate * min(1, 2 - 2 * step / self.steps)
            optimizer.step()
        posteriors = (Normal(mean, log_sd.exp()) for mean, log_sd in zip(means, log_sds))
        return [each.sample((self.samples,)).transpose(0, 1) for each in posteriors]

    def fit(self, task: Task) -> Ensemble:
        draws = []
        weights = task.train_weight.float()
        for x, y, weight, stream in zip(task.x.values, task.y, weights, task.streams):
            with seeded(stream.integer(), x.device):
                draws.append(self._posterior_draws(x.float(), y.float(), weight, task.family))
        return Ensemble([torch.stack(layer) for layer in zip(*draws)])
