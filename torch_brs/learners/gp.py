"""A Gaussian-process learner whose cost is linear in the number of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.checks import whole_number
from torch_brs.data.batch import Features
from torch_brs.learners import regression
from torch_brs.learners.covariance import Covariance, learn_covariance
from torch_brs.learners.folds import training_rows
from torch_brs.learners.protocol import Learner, Task
from torch_brs.learners.tails import Compression, kurtosis

ROWS_AT_ONCE = 2048
#: Newton's method repeats its work, so the logistic model gets fewer inducing points.
LOGISTIC_SHARE = 0.2
#: For an outcome beyond this kurtosis, the noise may vary with the covariates.
SKEWED = 7.0


class Posterior(NamedTuple):
    """With k the covariances to ``points``: mean = k·alpha, variance = prior − k·A·k."""

    points: Tensor
    alpha: Tensor
    reduction: Tensor  #: A
    gain: float = 1.0  #: the factor on the covariance


class Observations(NamedTuple):
    """One data set of a task."""

    x: Tensor  #: (row, feature)
    y: Tensor
    train: Tensor  #: (fit, row)
    weight: Tensor
    cluster: Tensor | None


def _exact(kernel: Covariance, data: Observations) -> list[Posterior]:
    matrix = kernel(data.x, data.x)
    fits = []
    matrix.diagonal().add_(kernel.noise(data.x) / data.weight)
    if data.cluster is not None:
        matrix += kernel.cluster_variance * (data.cluster == data.cluster.unsqueeze(1))
    for rows in data.train:
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(matrix[rows][:, rows]))
        fits.append(Posterior(data.x[rows], inverse @ data.y[rows], inverse))
    return fits


def _whitening(kernel: Covariance, points: Tensor) -> Tensor:
    """W such that k(x, points)·W are features with independent standard normal weights."""
    matrix = kernel(points, points)
    eye = torch.eye(len(points)).to(points)
    root = torch.linalg.cholesky(matrix + 1e-9 * matrix.diagonal().mean() * eye)
    return torch.linalg.solve_triangular(root, eye, upper=False).T


def _scatter_matrix(
    kernel: Covariance, data: Observations, inside: Tensor, points: Tensor, white: Tensor
) -> Tensor:
    """[Φ y]ᵀ N⁻¹ [Φ y] on the rows ``inside``, for features Φ and the noise's covariance N.

    A cluster's shared noise takes a rank-one term off, by Sherman and Morrison's formula.
    """
    total = white.new_zeros(len(points) + 1, len(points) + 1)
    unit = torch.zeros_like(inside, dtype=torch.long) if data.cluster is None else data.cluster
    page = unit // ROWS_AT_ONCE
    slot = unit % ROWS_AT_ONCE
    for number in page[inside].unique():  # so many clusters at a time
        sums = total.new_zeros(ROWS_AT_ONCE, len(total))
        mass = total.new_zeros(ROWS_AT_ONCE, 1)
        for rows in (inside & (page == number)).nonzero().squeeze(1).split(ROWS_AT_ONCE):
            columns = torch.cat([kernel(data.x[rows], points) @ white, data.y[rows, None]], 1)
            precision = (data.weight[rows] / kernel.noise(data.x[rows])).unsqueeze(1)
            total += columns.T @ (precision * columns)
            if data.cluster is not None:
                sums.index_add_(0, slot[rows], precision * columns)
                mass.index_add_(0, slot[rows], precision)
        if data.cluster is not None:
            total -= sums.T @ (sums / (mass + 1 / kernel.cluster_variance))
    return total


def _sparse(kernel: Covariance, data: Observations, points: Tensor) -> list[Posterior]:
    """The projected-process approximation. Rows with the same pattern of fits are summed once."""
    white = _whitening(kernel, points)
    eye = torch.eye(len(points)).to(points)
    train = data.train
    precision = eye.repeat(len(train), 1, 1)
    moment = eye.new_zeros(len(train), len(points))
    left = train.any(0)
    while left.any():
        pattern = train[:, left.int().argmax()]
        alike = (train == pattern.unsqueeze(1)).all(0)
        scatter = _scatter_matrix(kernel, data, alike, points, white)
        precision[pattern] += scatter[:-1, :-1]
        moment[pattern] += scatter[-1, :-1]
        left &= ~alike
    spreads = torch.cholesky_inverse(torch.linalg.cholesky(precision))
    return [
        Posterior(points, white @ (spread @ pull), white @ (eye - spread) @ white.T)
        for spread, pull in zip(spreads, moment)
    ]


def _label_moments(y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and sample standard deviation of zeros and ones."""
    mean = (weight * y).sum() / weight.sum()
    return mean, (mean * (1 - mean) * len(y) / (len(y) - 1)).sqrt()


def _logistic(kernel: Covariance, data: Observations, points: Tensor) -> list[Posterior]:
    """Laplace's approximation, with the labels' covariance put on the logit scale."""
    white = _whitening(kernel, points)
    eye = torch.eye(len(points)).to(points)
    gain = float(1.5 / _label_moments(data.y, data.weight)[1].square().clamp_min(0.02))
    features = torch.cat([kernel(rows, points) @ white for rows in data.x.split(ROWS_AT_ONCE)])
    ridge = eye.new_ones(1, len(data.train), len(points))
    weight = data.train * data.weight
    solution = regression.solve(
        features[None] * gain**0.5, data.y[None], weight[None], "bernoulli", ridge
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
    """A Gaussian process over all arms, with a length scale for each covariate.

    Its few hyperparameters are learned once, from all the rows, in ``steps`` steps on blocks of
    ``block`` rows; by default both grow a little with the data. Each fold's posterior is exact up
    to twice ``inducing`` rows, and uses that many inducing points beyond.
    """

    pooled = True
    takes_weights = True

    def __init__(
        self, inducing: int = 1000, steps: int | None = None, block: int | None = None
    ) -> None:
        self.inducing = inducing
        self.steps = steps
        self.block = block

    def covariances(self, task: Task) -> list[Covariance]:
        rows, width = task.x.values.shape[1:]
        steps = self.steps or (80 if rows > 2000 else 60 if width > 20 else 40)
        block = self.block or (300 if rows <= 2000 else 600)
        indicators = task.x.treatment_columns
        kernels = []
        tails = Compression.fit(task.x.values)
        skewed = (
            (kurtosis(task.y, task.known)[:, 0] > SKEWED) & (task.family == "gaussian")
        ).tolist()
        all_fits = replace(task, train=task.train.any(1, keepdim=True))
        for r, (x, y, stream) in enumerate(zip(task.x.values, task.y, task.streams)):
            if task.family == "bernoulli":
                mean, sd = _label_moments(y, task.row_weight[r])
                y = (y - mean) / sd.clamp_min(1e-3)
            (seen,) = training_rows(all_fits, r)
            rng = stream.child("blocks").generator()
            own_tails = tails.of(r, width - indicators)
            start = Covariance(width, indicators, task.cluster is not None, own_tails, skewed[r])
            kernels.append(learn_covariance(start.to(x), x, y, seen, steps, block, rng))
        return kernels

    def _posteriors(self, kernel: Covariance, task: Task, r: int) -> list[Posterior]:
        x = task.x.values[r]
        cluster = None if task.cluster is None else task.cluster[r]
        data = Observations(x, task.y[r], task.train[r], task.row_weight[r], cluster)
        rng = task.streams[r].child("inducing").generator()
        points = x[rng.permutation(len(x))[: self.inducing]]
        if task.family == "bernoulli":  # it has no noise term for a cluster to share
            data = data._replace(weight=data.weight / task.design_effect[r])
            return _logistic(kernel, data, points[: int(LOGISTIC_SHARE * self.inducing)])
        if len(x) <= 2 * self.inducing:
            return _exact(kernel, data)
        return _sparse(kernel, data, points)

    def fit(self, task: Task) -> ProcessFit:
        whole_number("inducing", self.inducing, 10)
        kernels = self.covariances(task)
        return ProcessFit(kernels, [self._posteriors(k, task, r) for r, k in enumerate(kernels)])
