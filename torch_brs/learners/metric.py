"""The space in which the NNGP measures distance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.notes import MINOR, Note
from torch_brs._support.tensors import moments, quantise, some_rows
from torch_brs.data.batch import Batch, Features
from torch_brs.learners.crossfit import CrossFit
from torch_brs.learners.fast_mlp.learner import FastMLPFit
from torch_brs.learners.folds import held_out
from torch_brs.learners.gp.covariance import Covariance
from torch_brs.learners.gp.learner import GaussianProcess, GaussianProcessFit
from torch_brs.learners.roles import make_task
from torch_brs.learners.supplied import on_kept_rows

#: The learned metric keeps at most so many features, each with at least this share of the largest
#: inverse length scale.
MOST_DIMENSIONS = 8
LEAST_INVERSE_LENGTH_SCALE = 0.1
#: Main effects are measured on so many random rows, with the features held within so many SDs.
MOST_ROWS, MOST_SDS = 2**12, 3.0


@dataclass(frozen=True)
class Scaled:
    """The standardised covariates, each over its length scale if there is one."""

    inverse_length_scale: Tensor | None = None  #: (replicate, feature), at most 1

    def __call__(self, x: Features) -> Tensor:
        if self.inverse_length_scale is None:
            return x.values
        order = self.inverse_length_scale.argsort(dim=1, descending=True, stable=True)
        order = order[:, : max(1, int((self.inverse_length_scale > 0).sum(1).max()))]
        scaled = x.values * self.inverse_length_scale.unsqueeze(1)
        return scaled.gather(-1, order.unsqueeze(1).expand(-1, scaled.shape[1], -1))


class Embedding:
    """The user's own points: a function of the frame, or an array with a row for each of X's.

    They are centred and divided by one overall spread, which keeps their geometry.
    """

    def __init__(self, source: Any, x: Features) -> None:
        self.source = x.function(source) if callable(source) else source
        points = self._raw(x)
        self.centre = points.mean(1, keepdim=True)
        self.scale = points.std(1, keepdim=True).amax(-1, keepdim=True).clamp_min(1e-300)

    def _raw(self, x: Features) -> Tensor:
        if not callable(self.source):
            points = on_kept_rows("The embedding", self.source, x, None)
            return points.expand(len(x.values), -1, -1)
        arrays = np.stack(self.source(x.frames, x.own_columns))
        if arrays.shape[:2] != x.values.shape[:2] or not np.isfinite(arrays).all():
            raise ValueError("The metric's function must return finite numbers for each row.")
        return x.values.new_tensor(arrays).reshape(*arrays.shape[:2], -1)

    def __call__(self, x: Features) -> Tensor:
        return (self._raw(x) - self.centre) / self.scale


@dataclass(frozen=True)
class InputSummary:
    """Inputs as a few coordinates: each arm's outcome, as the networks that read them predict it.

    The hidden layers of different folds' networks cannot be compared, but their predictions can.
    A fitted row's are out of fold, so its own outcome does not decide who its neighbours are.
    """

    readers: Tensor  #: (learner,): each one's share of the prediction
    centre: Tensor  #: (replicate, 1, arm)
    scale: Tensor  #: (replicate, 1, 1)

    @classmethod
    def fit(cls, crossfit: CrossFit, readers: list[int]) -> InputSummary:
        shares = crossfit.mean.new_tensor([k in readers for k in range(len(crossfit.fitted))])
        shares = shares / len(readers)
        centre, scale = moments((crossfit.mean @ shares).mT)
        return cls(shares, centre, scale.square().sum(-1, keepdim=True).sqrt())

    def __call__(self, mean: Tensor) -> Tensor:
        """From a panel's (replicate, arm, row, learner) to (replicate, row, arm)."""
        return ((mean @ self.readers).mT - self.centre) / self.scale


def summarise_inputs(metric: Any, batch: Batch, crossfit: CrossFit) -> InputSummary | None:
    """``None`` if there are no inputs to add to the distance, or the user gave an embedding."""
    has_table = batch.x.values.shape[-1] > 0
    is_represented = batch.x.source is not None
    if not isinstance(metric, str) or is_represented or (has_table and not crossfit.readers):
        return None
    return InputSummary.fit(crossfit, crossfit.readers or list(range(len(crossfit.fitted))))


def _kernel_in(crossfit: CrossFit) -> Covariance | None:
    """That of the first Gaussian process among the learners, if it spans the arms."""
    for fit in crossfit.on_the_features:
        if isinstance(fit.predictors[0], GaussianProcessFit) and (
            fit.pooled or fit.role == "response"
        ):
            return fit.predictors[0].kernel
    return None


def _new_kernel(batch: Batch, role: str, folds: int) -> Covariance:
    train = batch.everyone.unsqueeze(1) if folds == 1 else ~held_out(batch, folds)
    return GaussianProcess().covariance(make_task(batch, role, train, True, "metric"))


def _main_effects(crossfit: CrossFit, batch: Batch) -> Tensor:
    """(replicate, feature): how far the learners' mean varies with each, and with its square."""
    weight = (batch.weight / batch.weight.sum(1, True)).unsqueeze(2)
    fitted = crossfit.restrained(crossfit.mean).mean(-1).mT
    fitted = some_rows(weight * (fitted - moments(fitted, weight)[0]), MOST_ROWS)
    x = some_rows(batch.x.values, MOST_ROWS).clamp(-MOST_SDS, MOST_SDS)
    square = torch.zeros_like(x[:, 0])
    for term in (x, x.square()):
        centre, scale = moments(term)
        square += (fitted.mT @ ((term - centre) / scale)).square().sum(1)
    return quantise(square.sqrt(), 2.0**-20)


def _importance_in(crossfit: CrossFit, batch: Batch) -> Tensor | None:
    """(replicate, feature): to the first ``FastMLP``, or else to a preset's cheap learners."""
    for fit in crossfit.on_the_features:
        if isinstance(network := fit.predictors[0], FastMLPFit):
            x = batch.x if fit.role == "response" else batch.x.with_treatment(batch.z)
            return network.importance(x)[:, : batch.x.values.shape[-1]]
    is_a_presets = all(fit.is_a_presets for fit in crossfit.on_the_features)
    return _main_effects(crossfit, batch) if is_a_presets else None


def _most_important(importance: Tensor, x: Features) -> Tensor:
    """As shares of the largest, and 0 for all but the few that the metric keeps."""
    importance = importance * (x.values.std(1) > 0)
    share = importance / importance.amax(1, keepdim=True).clamp_min(1e-300)
    cut = share.topk(min(MOST_DIMENSIONS, share.shape[1])).values[:, -1:]
    return share * (share >= cut.clamp_min(LEAST_INVERSE_LENGTH_SCALE))


def make_metric(
    metric: Any, batch: Batch, role: str, crossfit: CrossFit, notes: list[Note]
) -> Scaled | Embedding:
    """A learned metric comes from the learners that are there, or else from a Gaussian process."""
    if not isinstance(metric, str):
        return Embedding(metric, batch.x)
    if metric == "standardized" or not batch.x.values.shape[-1]:
        return Scaled()
    kernel = _kernel_in(crossfit)
    if kernel is None and (importance := _importance_in(crossfit, batch)) is not None:
        return Scaled(_most_important(importance, batch.x))
    try:
        kernel = kernel or _new_kernel(batch, role, crossfit.folds)
    except torch.linalg.LinAlgError:
        if batch.data_sets > 1:  # as for a learner: the caller finds out alone whose failure it is
            raise
        text = (
            "The metric could not be learned, so standardised covariates are used. Look for "
            "extreme values among them."
        )
        notes.append(Note("metric_not_learned", MINOR, text))
        return Scaled()
    return Scaled(_most_important(kernel.inverse_length_scale, batch.x))


def covariate_points(metric: Any, x: Features, batch: Batch, crossfit: CrossFit) -> Tensor:
    """Where the rows lie by their covariates ``x``, which begin the batch's features.

    The scales are learned only if a learner has found them already.
    """
    if not isinstance(metric, str):
        return Embedding(metric, x)(x)
    if not (count := x.values.shape[-1]):
        return x.values.new_zeros(*x.values.shape[:2], 1)
    if metric == "standardized":
        return x.values
    kernel = _kernel_in(crossfit)
    importance = _importance_in(crossfit, batch) if kernel is None else kernel.inverse_length_scale
    return x.values if importance is None else Scaled(_most_important(importance[:, :count], x))(x)
