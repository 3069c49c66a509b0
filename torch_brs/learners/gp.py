"""A Gaussian-process learner whose cost is linear in the number of rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs.checks import whole_number
from torch_brs.data.batch import Features
from torch_brs.learners import regression
from torch_brs.learners.covariance import Covariance, learn_covariance
from torch_brs.learners.protocol import Learner, Task
from torch_brs.streams import Stream

ROWS_AT_ONCE = 2048
#: Newton's method repeats its work, so the logistic model gets fewer inducing points.
LOGISTIC_SHARE = 0.2


class Posterior(NamedTuple):
    """With k the covariances to ``points``: mean = k·alpha, variance = prior − k·A·k."""

    points: Tensor
    alpha: Tensor
    reduction: Tensor  #: A
    gain: float = 1.0  #: the factor on the covariance


def _exact(kernel: Covariance, x: Tensor, y: Tensor, train: Tensor) -> list[Posterior]:
    matrix, fits = kernel(x, x), []
    matrix.diagonal().add_(kernel.noise)
    for rows in train:
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(matrix[rows][:, rows]))
        fits.append(Posterior(x[rows], inverse @ y[rows], inverse))
    return fits


def _whitening(kernel: Covariance, points: Tensor) -> Tensor:
    """W such that k(x, points)·W are features with independent standard normal weights."""
    matrix, eye = kernel(points, points), torch.eye(len(points)).to(points)
    root = torch.linalg.cholesky(matrix + 1e-9 * matrix.diagonal().mean() * eye)
    return torch.linalg.solve_triangular(root, eye, upper=False).T


def _sparse(
    kernel: Covariance, x: Tensor, y: Tensor, train: Tensor, points: Tensor
) -> list[Posterior]:
    """The projected-process approximation. Rows with the same pattern of fits are summed once."""
    white, eye = _whitening(kernel, points), torch.eye(len(points)).to(x)
    precision, moment = eye.repeat(len(train), 1, 1), x.new_zeros(len(train), len(points))
    left = train.any(0)
    while left.any():
        pattern = train[:, left.int().argmax()]
        alike = (train == pattern.unsqueeze(1)).all(0)
        for rows in alike.nonzero().squeeze(1).split(ROWS_AT_ONCE):
            features = kernel(x[rows], points) @ white
            precision[pattern] += features.T @ features / kernel.noise
            moment[pattern] += y[rows] @ features / kernel.noise
        left &= ~alike
    spreads = torch.cholesky_inverse(torch.linalg.cholesky(precision))
    return [
        Posterior(points, white @ (spread @ pull), white @ (eye - spread) @ white.T)
        for spread, pull in zip(spreads, moment)
    ]


def _logistic(
    kernel: Covariance, x: Tensor, y: Tensor, train: Tensor, points: Tensor
) -> list[Posterior]:
    """Laplace's approximation, with the labels' covariance put on the logit scale."""
    white, eye = _whitening(kernel, points), torch.eye(len(points)).to(x)
    gain = float(1.5 / y.var().clamp_min(0.02))
    features = torch.cat([kernel(rows, points) @ white for rows in x.split(ROWS_AT_ONCE)])
    ridge = x.new_ones(1, len(train), len(points))
    solution = regression.solve(
        features[None] * gain**0.5, y[None], train[None], "bernoulli", ridge
    )
    return [
        Posterior(
            points, white @ weights * gain**0.5, white @ (eye - root @ root.T) @ white.T, gain
        )
        for weights, root in zip(solution.coefficient[0], solution.root[0])
    ]


@dataclass(frozen=True)
class ProcessFit:
    kernels: list[Covariance]
    posteriors: list[list[Posterior]]

    @property
    def relevance(self) -> Tensor:
        """How steeply the fitted function changes along each feature, (replicate, feature)."""
        return torch.stack([kernel.relevance for kernel in self.kernels])

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        mean, var = x.values.new_zeros(2, *wanted.shape)
        for r, kernel in enumerate(self.kernels):
            for f, fit in enumerate(self.posteriors[r]):
                for rows in wanted[r, f].nonzero().squeeze(1).split(ROWS_AT_ONCE):
                    across = kernel(x.values[r, rows], fit.points)
                    mean[r, f, rows] = across @ fit.alpha
                    explained = (across @ fit.reduction * across).sum(-1)
                    var[r, f, rows] = fit.gain * (kernel(x.values[r, rows]) - explained).clamp_min(
                        0
                    )
        return mean, var


class GaussianProcess(Learner):
    """A Gaussian process over both arms, with a length scale for each covariate.

    Its few hyperparameters are learned once, from all the rows, in ``steps`` steps on blocks of
    ``block`` rows; by default both grow a little with the data. Each fold's posterior is exact up
    to twice ``inducing`` rows, and uses that many inducing points beyond.
    """

    pooled = True

    def __init__(
        self, inducing: int = 1000, steps: int | None = None, block: int | None = None
    ) -> None:
        self.inducing, self.steps, self.block = inducing, steps, block

    def covariances(self, task: Task) -> list[Covariance]:
        rows, width = task.x.values.shape[1:]
        steps = self.steps or (80 if rows > 2000 else 60 if width > 20 else 40)
        block = self.block or (300 if rows <= 2000 else 600)
        kernels = []
        for x, y, train, stream in zip(task.x.values, task.y, task.train.any(1), task.streams):
            if task.family == "bernoulli":
                y = (y - y.mean()) / y.std().clamp_min(1e-3)
            rng, pooled = stream.child("blocks").generator(), task.x.treatment is not None
            kernels.append(learn_covariance(x[train], y[train], pooled, steps, block, rng))
        return kernels

    def _posteriors(
        self, kernel: Covariance, x: Tensor, y: Tensor, train: Tensor, stream: Stream, family: str
    ) -> list[Posterior]:
        points = x[stream.child("inducing").generator().permutation(len(x))[: self.inducing]]
        if family == "bernoulli":
            return _logistic(kernel, x, y, train, points[: int(LOGISTIC_SHARE * self.inducing)])
        if len(x) <= 2 * self.inducing:
            return _exact(kernel, x, y, train)
        return _sparse(kernel, x, y, train, points)

    def fit(self, task: Task) -> ProcessFit:
        whole_number("inducing", self.inducing, 10)
        kernels = self.covariances(task)
        each = zip(kernels, task.x.values, task.y, task.train, task.streams)
        return ProcessFit(kernels, [self._posteriors(*parts, task.family) for parts in each])
