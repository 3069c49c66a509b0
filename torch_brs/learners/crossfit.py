"""Fit learners out of fold, and collect a mean and a variance per unit, arm and learner."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_brs.data.batch import Batch, Features
from torch_brs.learners.protocol import Learner, Predictor, Task
from torch_brs.learners.regression import loss
from torch_brs.learners.restraint import Restraint, span
from torch_brs.learners.supplied import Predictions


@dataclass(frozen=True)
class Fitted:
    """One learner, fitted on every fold."""

    predictor: Predictor
    arms: int  #: 2 for an outcome, control first; otherwise 1
    pooled: bool
    span: tuple[Tensor, Tensor] | None  #: within which its predictions are held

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
        mean = mean.masked_fill(mean.isinf(), torch.nan)  # a failure must not pass for a bound
        return mean if self.span is None else mean.clamp(*self.span), var


@dataclass(frozen=True)
class Panel:
    """The learners that could be fitted, and their predictions (replicate, arm, row, learner)."""

    fitted: dict[str, Fitted]
    mean: Tensor
    var: Tensor
    family: str
    folds: int
    restraint: Restraint | None = None

    def restrained(self, mean: Tensor) -> Tensor:
        """Predictions as a synthesis gets them."""
        return mean if self.restraint is None else self.restraint(mean)

    def predict(self, x: Features) -> tuple[Tensor, Tensor]:
        """At new rows, averaged over the folds and restrained."""
        share = x.values.new_full((len(x.values), self.folds, x.values.shape[1]), 1 / self.folds)
        means, variances = zip(*(fit.predict(x, share) for fit in self.fitted.values()))
        return self.restrained(torch.stack(means, -1)), torch.stack(variances, -1)

    def expected(self) -> Tensor:
        """``mean`` on the response's own scale: probabilities in place of logits."""
        return self.mean if self.family == "gaussian" else self.mean.sigmoid()

    def losses(self, y: Tensor, weight: Tensor) -> Tensor:
        """Mean squared error or log loss (replicate, arm, learner), by each arm's row weights."""
        each = loss(self.mean, y[:, None, :, None], self.family) * weight.unsqueeze(-1)
        return each.sum(2) / weight.sum(2, keepdim=True) * (2 if self.family == "gaussian" else 1)


def make_task(batch: Batch, role: str, train: Tensor, pooled: bool, name: str) -> Task:
    """``role`` is "outcome", "propensity", or "response" for a plain regression."""
    streams = [stream.child(role, name) for stream in batch.streams]
    weight = batch.weight_within(batch.z >= 0)
    if role == "outcome":  # given the arm, how much the arms weigh against each other is irrelevant
        weight = batch.weight_within(batch.z == 0) + batch.weight_within(batch.z == 1)
    task = Task(
        x=batch.x,
        y=batch.target,
        train=train,
        family=batch.family,
        streams=streams,
        centre=batch.centre,
        scale=batch.scale,
        weight=weight if batch.weighted else None,
        cluster=batch.cluster,
        unscaled=batch.unscaled,
    )
    if role == "propensity":
        zero = torch.zeros_like(batch.centre)
        binary = replace(task, family="bernoulli", centre=zero, scale=zero + 1)
        return replace(binary, y=batch.z, unscaled=batch.z)
    if role == "outcome" and pooled:
        return replace(task, x=batch.x.with_treatment(batch.z))
    if role == "outcome":
        by_arm = [train & (batch.z == arm).unsqueeze(1) for arm in (0, 1)]
        return replace(task, train=torch.cat(by_arm, 1))
    return task


def fit_panel(
    learners: Mapping[str, Learner],
    batch: Batch,
    role: str,
    held: Tensor,
    notes: list[str],
    restrain: bool = False,
) -> Panel:
    """Fit each learner. With a single fold, predictions are in sample.

    A learner that fails is dropped with a note. In a batch of several data sets its error is
    raised instead, so that the caller can find out alone which data set it belongs to.
    """
    train = held if held.shape[1] == 1 else ~held
    fitted = {}
    predictions = []
    failures = []
    for name, learner in learners.items():
        task = make_task(batch, role, train, learner.pooled, name)
        bounded = restrain and not isinstance(learner, Predictions)
        try:
            arms = 2 if role == "outcome" else 1
            limits = span(task.y, task.family)
            fit = Fitted(learner.fit(task), arms, learner.pooled, limits if bounded else None)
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
            if batch.weighted and not learner.takes_weights:
                notes.append(
                    f"The {role} learner {name} does not take weights and was fitted without "
                    "them, which biases it if sampling depended on what it predicts. Have it use "
                    "task.weight, and set its takes_weights to True."
                )
    if not fitted:
        raise ValueError(f"No {role} learner could be fitted. " + " ".join(failures))
    notes += [f"{failure} Change its settings or remove it." for failure in failures]
    mean, var = (torch.stack(parts, -1) for parts in zip(*predictions))
    inside = [batch.z == 0, batch.z == 1] if role == "outcome" else [batch.z >= 0]
    weight = torch.stack([batch.weight_within(rows) for rows in inside], 1)
    restraint = Restraint.fit(mean, task.y, weight, task.family) if restrain else None
    return Panel(fitted, mean, var, task.family, held.shape[1], restraint)
