"""A Gaussian-process learner whose cost is linear in the number of rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.checks import whole_number
from torch_brs._support.tensors import map_tensors, take
from torch_brs._support.threads import over_blocks
from torch_brs.data.batch import Features, membership
from torch_brs.learners.folds import random_order
from torch_brs.learners.gp import posterior
from torch_brs.learners.gp.covariance import Covariance, Parameters
from torch_brs.learners.gp.posterior import ROWS_AT_ONCE, Observations, Posterior
from torch_brs.learners.gp.training import draw_blocks, learn_covariance
from torch_brs.learners.protocol import Learner, Task
from torch_brs.learners.tails import Compression, kurtosis

#: Newton's method repeats its work, so the logistic model gets fewer inducing points.
LOGISTIC_SHARE = 0.2
#: More rows than this for each inducing point would lower the error by under 1% of the noise.
ROWS_PER_POINT = 200
#: For an outcome beyond this kurtosis, the noise may vary with the covariates.
SKEWED = 7.0
#: The hyperparameters fit the noise about as a regression would on one term for each feature, and
#: so many more. That was measured on wide tables.
FURTHER_TERMS = 15
#: A loss that is too low by this share leaves an interval's coverage within half a point.
HARMLESS_OPTIMISM = 0.03


def would_overfit(rows: float, features: int) -> bool:
    """Whether hyperparameters from all the rows would flatter the out-of-fold loss.

    They do if they lower it by more than its own standard error, which is a share of √(2/rows).
    """
    optimism = (features + FURTHER_TERMS) / rows
    return optimism > max(math.sqrt(2 / rows), HARMLESS_OPTIMISM)


def _folds_apart(task: Task) -> int:
    """How many fits learn their own hyperparameters: all of them, or one for all."""
    rows, width = task.x.values.shape[1:]
    overfits = would_overfit(task.evidence or rows, width - task.x.treatment_columns)
    return task.train.shape[1] if overfits else 1


def _as_replicates(task: Task, folds: int) -> Task:
    """Each of so many fits as a data set of its own, which then shares nothing with the others."""
    if folds == 1:
        return task

    def repeated(values: Tensor) -> Tensor:
        return values.repeat_interleave(folds, 0)

    treatment = task.x.treatment
    x = replace(task.x, values=repeated(task.x.values), treatment=map_tensors(repeated, treatment))
    names = "y", "weight", "cluster", "known", "subsample"
    return replace(
        task,
        x=x,
        train=task.train.flatten(0, 1).unsqueeze(1),
        streams=[stream.child("fold", k) for stream in task.streams for k in range(folds)],
        **{name: map_tensors(repeated, getattr(task, name)) for name in names},
    )


def _label_moments(task: Task) -> tuple[Tensor, Tensor]:
    """The weighted mean and sample standard deviation of zeros and ones, (replicate, 1)."""
    rows = task.y.shape[1]
    mean = (task.row_weight * task.y).sum(1, True) / task.row_weight.sum(1, True)
    return mean, (mean * (1 - mean) * rows / (rows - 1)).sqrt()


def _first_guess(task: Task) -> Covariance:
    x = task.x.values
    indicators = task.x.treatment_columns
    features = x.shape[-1] - indicators
    tails = Compression.fit(x[..., :features])
    skewed = (kurtosis(task.y, task.known) > SKEWED).unsqueeze(-1)
    return Covariance(
        parameters=Parameters.start(x, 2 if indicators else 1, features),
        arms=indicators + 1,
        tails=tails if tails.long.any() else None,
        uneven=skewed if task.family == "gaussian" and skewed.any() else None,
    )


def _at_most(count: int, stratum: Tensor, strata: int, order: Tensor) -> tuple[Tensor, Tensor]:
    """So many rows, kept in their random ``order``, with as many of each stratum as can be.

    Also how many rows each stands for, beside one of the most fully taken stratum. Rows of the
    stratum −1 are of no use, and come last. Tensors are (replicate, row).
    """
    member = membership(stratum.gather(1, order), strata)
    rank = (member.cumsum(-1) * member).sum(1).masked_fill(~member.any(1), order.shape[1] + 1)
    chosen = rank.argsort(dim=1, stable=True)[:, :count].sort().values
    taken = take(member.mT, chosen).double()
    stands_for = (member.sum(-1) / taken.sum(1)).nan_to_num(1.0).unsqueeze(-1)
    return order.gather(1, chosen), (taken @ (stands_for / stands_for.amin(1, True))).squeeze(-1)


def _strata(task: Task, label: Tensor | None) -> Tensor:
    label = torch.zeros_like(task.y) if label is None else label
    return label.masked_fill(~task.train.any(1), -1)


@dataclass(frozen=True)
class GaussianProcessFit:
    posterior: Posterior
    output_scale: Tensor  #: (replicate, 1, 1): the factor on the covariance
    folds: int = 1  #: so many replicates on end are one data set's fits

    @property
    def kernel(self) -> Covariance:
        return self.posterior.basis.kernel.averaged(self.folds)

    def _for_each_fold(self, x: Features) -> Tensor:
        return x.values if self.folds == 1 else x.values.repeat_interleave(self.folds, 0)

    def means(self, x: Features) -> Tensor:
        mean = posterior.means_at(self.posterior, self._for_each_fold(x)) * self.output_scale.sqrt()
        return mean.reshape(len(x.values), -1, x.values.shape[1])

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        values = self._for_each_fold(x)
        mean, var = self._moments(values, wanted.reshape(len(values), -1, wanted.shape[-1]))
        return mean.view(wanted.shape), var.view(wanted.shape)

    def _moments(self, x: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        mean, var = x.new_zeros(2, *wanted.shape)
        left_out = self.posterior.left_out
        free = torch.zeros_like(wanted)
        if left_out is not None and left_out.x.shape == x.shape:
            free = left_out.known & (left_out.x == x).all(-1).unsqueeze(1)
        places = posterior.rows_of(wanted[:, :1] if wanted.all() else wanted & ~free)[0]

        def fill(block: Tensor) -> None:
            found = posterior.moments_at(self.posterior, take(x, block))
            for out, values in zip((mean, var), found):
                out.scatter_(-1, block.expand_as(values), values)

        blocks = places.split(max(1, ROWS_AT_ONCE // places.shape[1]), -1)
        over_blocks(fill, blocks, places.device)
        if left_out is not None and free.any():
            mean = torch.where(free, left_out.mean, mean)
            var = torch.where(free, left_out.var, var)
        return mean * self.output_scale.sqrt(), var * self.output_scale


class GaussianProcess(Learner):
    """A Gaussian process over all arms, with a length scale for each covariate.

    Its hyperparameters are learned in ``steps`` steps on blocks of ``block`` rows; by default both
    grow a little with the data. Each fold learns its own, unless the rows are so many for the
    covariates that one set from all of them cannot fit the noise.

    Each fold's posterior is exact up to twice ``inducing`` rows, and uses that many inducing points
    beyond. For a yes/no response it always uses a tenth to a fifth as many. It learns from at most
    200 random rows for each point.
    """

    pooled = True
    takes_weights = True
    _batched = True

    def __init__(
        self, inducing: int = 1000, steps: int | None = None, block: int | None = None
    ) -> None:
        self.inducing = inducing
        self.steps = steps
        self.block = block

    def _schedule(self, rows: int, width: int, apart: bool) -> tuple[int, int]:
        """The steps, and the rows in a block. Folds that learn many scales ``apart`` take fewer,
        which is as accurate, since more would only fit the noise.
        """
        steps = 60 if rows > 2000 or width > 20 else 32
        block = 300 if rows <= 2000 else 600
        if apart and width > 20:
            steps, block = 40, 2 * block // 3
        return self.steps or steps, self.block or block

    def _bytes(self, rows: int, features: int, fits: int, family: str, fused: bool) -> float:
        apart = fits > 1 and would_overfit(rows, features)
        copies, fits = (fits, 1) if apart else (1, fits)
        block = min(rows, self._schedule(rows, features, apart)[1])
        training = block * ((5 if fused else 20) * block + 40 * features)
        if family == "bernoulli":
            points = min(rows, LOGISTIC_SHARE * self.inducing)
            solving = points * (3 * min(rows, ROWS_PER_POINT * points) + 5 * fits * points)
        elif rows <= 2 * self.inducing:
            points = rows
            solving = 6 * rows**2
        else:
            points = self.inducing
            solving = (1 + 4 * fits) * points**2
        predicting = (3 if fused else 8) * points * min(rows, ROWS_AT_ONCE)
        return 8 * copies * (max(training, solving + predicting) + apart * rows * features)

    def covariance(self, task: Task) -> Covariance:
        """One for each data set: if the folds learn their own, the average of those."""
        folds = _folds_apart(task)
        return self._learn_covariance(_as_replicates(task, folds), folds > 1).averaged(folds)

    def _learn_covariance(self, task: Task, apart: bool) -> Covariance:
        rows, width = task.x.values.shape[1:]
        y = task.y
        if task.family == "bernoulli":
            mean, sd = _label_moments(task)
            y = (y - mean) / sd.clamp_min(1e-3)
        blocks = draw_blocks(task, *self._schedule(rows, width, apart))
        return learn_covariance(_first_guess(task), task.x.values, y, task.cluster, blocks)

    def _logistic(self, kernel: Covariance, task: Task, order: Tensor) -> GaussianProcessFit:
        """The labels' covariance is put on the logit scale. There is no noise for a cluster."""
        most = int(LOGISTIC_SHARE * self.inducing)
        size, width = task.x.values.shape[1:]
        count = min(most, max(most // 2, size // 10, 2 * width))
        weight = task.row_weight / task.design_effect
        data = Observations(task.x.values, task.y, task.train, weight, None)
        rows, stands_for = _at_most(ROWS_PER_POINT * most, _strata(task, task.y), 2, order)
        data = data.take(rows)
        data = data._replace(weight=data.weight * stands_for)
        output_scale = 1.5 / _label_moments(task)[1].square().clamp_min(0.02).unsqueeze(-1)
        return GaussianProcessFit(
            posterior.logistic(kernel, data, data.x[:, :count], output_scale), output_scale
        )

    def _condition(self, kernel: Covariance, task: Task) -> GaussianProcessFit:
        x = task.x.values
        order = random_order(task, "inducing")
        if task.family == "bernoulli":
            return self._logistic(kernel, task, order)
        data = Observations(x, task.y, task.train, task.row_weight, task.cluster)
        output_scale = x.new_ones(len(x), 1, 1)
        if x.shape[1] <= 2 * self.inducing:
            return GaussianProcessFit(posterior.exact(kernel, data), output_scale)
        arms = _strata(task, task.x.treatment), task.x.treatment_columns + 1
        data = data.take(_at_most(ROWS_PER_POINT * self.inducing, *arms, order)[0])
        points = take(x, _at_most(self.inducing, *arms, order)[0])
        return GaussianProcessFit(posterior.sparse(kernel, data, points), output_scale)

    def fit(self, task: Task) -> GaussianProcessFit:
        whole_number("inducing", self.inducing, 10)
        folds = _folds_apart(task)
        task = _as_replicates(task, folds)
        share_of_training = 1 / (1 + task.y.shape[1] / 10_000)
        with progress.stage(0.8 * share_of_training):
            kernel = self._learn_covariance(task, folds > 1)
        with progress.stage(1 - 0.8 * share_of_training):
            return replace(self._condition(kernel, task), folds=folds)
