"""Fit learners out of fold, and collect a mean and a variance per unit, arm and learner."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_brs.data.batch import Batch, Features
from torch_brs.learners.protocol import Learner, Predictor, Task
from torch_brs.learners.regression import loss
from torch_brs.learners.supplied import Predictions
from torch_brs.streams import Stream


def _deal(strata: np.ndarray, cluster: np.ndarray | None, folds: int, stream: Stream) -> np.ndarray:
    """Shuffle the clusters, sort them by their mean stratum, and deal them out like cards."""
    cluster = np.arange(len(strata)) if cluster is None else cluster
    level = np.bincount(cluster, strata) / np.bincount(cluster)
    # The stratum of the first row leads, so that swapping the labels leaves the folds as they are.
    level = -level if strata[0] > (strata.min() + strata.max()) / 2 else level
    order = np.lexsort((stream.child("folds").generator().random(len(level)), level))
    return (np.argsort(order) % folds)[cluster]


def held_out(batch: Batch, folds: int) -> Tensor:
    """(replicate, fold, row): each fold's rows, stratified by arm, with clusters whole."""
    clusters = [None] * len(batch.z) if batch.cluster is None else batch.cluster.cpu().numpy()
    each = zip(batch.z.cpu().numpy(), clusters, batch.streams)
    fold = np.stack([_deal(z, cluster, folds, stream) for z, cluster, stream in each])
    return torch.as_tensor(fold[:, None] == np.arange(folds)[:, None], device=batch.z.device)


@dataclass(frozen=True)
class Fitted:
    """One learner, fitted on every fold."""

    predictor: Predictor
    arms: int  #: 2 for an outcome, control first; otherwise 1
    pooled: bool

    def predict(self, x: Features, share: Tensor) -> tuple[Tensor, Tensor]:
        """Mix the folds by ``share`` (replicate, fold, row). Returns (replicate, arm, row)."""
        wanted = share > 0
        if self.arms == 2 and self.pooled:
            zero = torch.zeros_like(share[:, 0])
            both = [self.predictor.predict(x.with_treatment(zero + a), wanted) for a in (0, 1)]
            mean, var = (torch.cat(parts, 1) for parts in zip(*both))
        else:
            mean, var = self.predictor.predict(x, wanted.repeat(1, self.arms, 1))
        shape = (len(share), self.arms, *share.shape[1:])
        mean, var = (
            (
                torch.where(wanted.unsqueeze(1), t.to(share).view(shape), 0.0) * share.unsqueeze(1)
            ).sum(2)
            for t in (mean.contiguous(), var.contiguous())
        )
        return mean, var


@dataclass(frozen=True)
class Panel:
    """The learners that could be fitted, and their predictions (replicate, arm, row, learner)."""

    fitted: dict[str, Fitted]
    mean: Tensor
    var: Tensor
    family: str
    folds: int

    def predict(self, x: Features) -> tuple[Tensor, Tensor]:
        """At new rows, averaged over the folds."""
        share = x.values.new_full((len(x.values), self.folds, x.values.shape[1]), 1 / self.folds)
        means, variances = zip(*(fit.predict(x, share) for fit in self.fitted.values()))
        return torch.stack(means, -1), torch.stack(variances, -1)

    def losses(self, y: Tensor, inside: Tensor) -> Tensor:
        """Mean squared error or log loss (replicate, arm, learner) on the rows ``inside``."""
        each = loss(self.mean, y[:, None, :, None], self.family) * inside.unsqueeze(-1)
        return each.sum(2) / inside.sum(2, keepdim=True) * (2 if self.family == "gaussian" else 1)


def make_task(batch: Batch, role: str, train: Tensor, pooled: bool, name: str) -> Task:
    """``role`` is "outcome", "propensity", or "response" for a plain regression."""
    streams = [stream.child(role, name) for stream in batch.streams]
    if role == "propensity":
        zero = torch.zeros_like(batch.centre)
        return Task(batch.x, batch.z, train, "bernoulli", streams, zero, zero + 1)
    x = batch.x
    if role == "outcome" and pooled:
        x = x.with_treatment(batch.z)
    elif role == "outcome":
        train = torch.cat([train & (batch.z == arm).unsqueeze(1) for arm in (0, 1)], 1)
    return Task(x, batch.y, train, batch.family, streams, batch.centre, batch.scale)


def fit_panel(
    learners: Mapping[str, Learner], batch: Batch, role: str, held: Tensor, notes: list[str]
) -> Panel:
    """Fit each learner. With a single fold, predictions are in sample.

    A learner that fails is dropped with a note. In a batch of several data sets its error is
    raised instead, so that the caller can find out alone which data set it belongs to.
    """
    train = held if held.shape[1] == 1 else ~held
    fitted, predictions, failures = {}, [], []
    for name, learner in learners.items():
        task = make_task(batch, role, train, learner.pooled, name)
        try:
            fit = Fitted(learner.fit(task), 2 if role == "outcome" else 1, learner.pooled)
            mean, var = fit.predict(batch.x, held.double())
            if not (mean.isfinite().all() and var.isfinite().all() and (var >= 0).all()):
                raise ArithmeticError("its means or variances are missing, infinite or negative")
        except Exception as error:
            if len(held) > 1 or isinstance(learner, Predictions):
                raise
            failures.append(
                f"The {role} learner {name} was dropped ({type(error).__name__}: {error})."
            )
        else:
            fitted[name] = fit
            predictions.append((mean, var))
    if not fitted:
        raise ValueError(f"No {role} learner could be fitted. " + " ".join(failures))
    notes += [f"{failure} Change its settings or remove it." for failure in failures]
    mean, var = (torch.stack(parts, -1) for parts in zip(*predictions))
    return Panel(fitted, mean, var, task.family, held.shape[1])
