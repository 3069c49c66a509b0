"""Gradient boosting, with settings that follow the amount of evidence."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.checks import whole_number
from torch_brs._support.tensors import quantise
from torch_brs.data.batch import Features
from torch_brs.learners.adapters.histogram import fit_with_sklearn
from torch_brs.learners.boosting import fused, triton_forests
from torch_brs.learners.boosting.bins import Bins
from torch_brs.learners.boosting.trees import Forest, Rules, Sample
from torch_brs.learners.folds import random_order, validation_rows
from torch_brs.learners.protocol import Learner, Predictor, Task
from torch_brs.learners.regression import curvature
from torch_brs.learners.splines.fit import Splines, bytes_needed, fit_splines

MOST_DEPTH = 8
#: With more rows than this, trees take turns among them.
ROWS_PER_TREE = 2**16
#: From so many rows on, the trees are deeper, finer and more.
MANY_ROWS = 20_000
#: The options that the batched trees take, each with the least and the greatest value.
RANGES = {
    "learning_rate": (1e-6, 10.0),
    "max_iter": (1, 10_000),
    "max_leaf_nodes": (2, 2**MOST_DEPTH),
    "max_depth": (1, MOST_DEPTH),
    "min_samples_leaf": (1, math.inf),
    "l2_regularization": (0.0, math.inf),
    "max_bins": (2, 255),
    "early_stopping": (False, True),
    "n_iter_no_change": (1, 10_000),
    "validation_fraction": (0.01, 0.9),
}


def _is_batched(name: str, value: Any) -> bool:
    """Whether the batched trees take this option. scikit-learn also refuses a bad value."""
    if name not in RANGES:
        return False
    least, most = RANGES[name]
    kind = Integral if isinstance(least, int) else Real
    if not (isinstance(value, kind) and least <= float(value) <= most):
        return False
    return name != "max_leaf_nodes" or math.log2(value).is_integer()


def _usual_options(task: Task) -> dict[str, Any]:
    """Under scikit-learn's names. A tensor has a value for each replicate."""
    binary = task.family == "bernoulli"
    rows = task.train.sum(-1).amin(1)
    events = (task.train * task.y.unsqueeze(1)).sum(-1)
    rarest = events.minimum(task.train.sum(-1) - events).amin(1)
    if binary and not rarest.all():
        raise ValueError("its training rows all have the same response")
    stops = (rows >= 100) & (rarest >= (20 if binary else -math.inf))
    # A leaf and the penalty are sized in independent rows, and one of those is so many of these.
    design_effect = (rows / task.train_weight.sum(-1).amin(1)).float().double()
    design_effect = design_effect.clamp_min(1) if task.subsample is None else design_effect
    leaf = (design_effect * (20 if binary else 10)).round().long().clamp_min(1)
    large = task.y.shape[1] >= MANY_ROWS
    depth = (2 if binary else 3) + (rows >= 2000 * design_effect).long()
    depth = depth + (rows >= MANY_ROWS * design_effect)
    return {
        "learning_rate": 0.2,
        "max_iter": torch.where(stops, (rows // 8).clamp(40, 600 if large else 300), 20),
        "max_leaf_nodes": 2**depth,
        "min_samples_leaf": leaf.minimum((rows // 10).clamp_min(2)),
        "l2_regularization": design_effect,
        "max_bins": 127 if large else 63,
        "early_stopping": stops,
        "n_iter_no_change": 16 if large else 8,
        "validation_fraction": 0.12 if task.cluster is None else 0.2,
    }


def _bootstrap_weights(task: Task, resamples: int) -> Tensor:
    """(replicate, 1 + resample, 1, row): ones, then Bayesian-bootstrap weights by cluster."""
    shape = resamples, task.y.shape[1]
    draws = [each.child("resamples").generator().exponential(size=shape) for each in task.streams]
    weight = task.y.new_tensor(np.stack(draws))
    if task.held_together is not None:
        weight = weight.gather(-1, task.held_together.unsqueeze(1).expand_as(weight))
    return torch.nn.functional.pad(weight, (0, 0, 1, 0), value=1.0).unsqueeze(2)


def plan(task: Task, options: dict[str, Any], resamples: int) -> tuple[Bins, Sample, Rules]:
    """What to grow. Along the fits come the task's own, and then those of each resample."""
    bins = Bins.fit(task.x, int(options["max_bins"]))
    weight = task.train * task.row_weight.unsqueeze(1)
    weight = weight * (task.train.sum(-1, True) / weight.sum(-1, True))
    copies = _bootstrap_weights(task, resamples)

    def by_fit(value: Any) -> Tensor:
        values = torch.as_tensor(value, device=weight.device, dtype=weight.dtype).view(-1, 1)
        return values.expand(len(weight), copies.shape[1] * weight.shape[1])

    stops = by_fit(options["early_stopping"])[:, :1, None] > 0
    watched = stops & validation_rows(task, options["validation_fraction"], "stopping")
    learned, held = ((copies * (weight * rows).unsqueeze(1)) for rows in (~watched, watched))
    sample = Sample(
        codes=bins(task.x),
        y=task.y,
        weight=learned.flatten(1, 2),
        watched=held.flatten(1, 2),
        family=task.family,
        bins=bins.count,
        numeric=len(bins.numeric),
    )
    depth = by_fit(options["max_leaf_nodes"]).log2().round()
    rules = Rules(
        rate=float(options["learning_rate"]),
        patience=int(options["n_iter_no_change"]),
        # A turn among counted rows would be a far smaller sample than its weights claim.
        stride=-(-task.y.shape[1] // ROWS_PER_TREE) if task.subsample is None else 1,
        trees=by_fit(options["max_iter"]).long(),
        depth=depth.clamp_max(options.get("max_depth", MOST_DEPTH)).long(),
        least_leaf=by_fit(options["min_samples_leaf"]),
        ridge=by_fit(options["l2_regularization"]).clamp_min(1e-3),
    )
    return bins, sample, rules


def _scores(forest: Forest, codes: Tensor, wanted: Tensor) -> Tensor:
    if codes.device.type == "cpu":
        return fused.evaluate(forest, codes, wanted)
    return triton_forests.evaluate(forest, codes)


def _shrunk(forest: Forest, sample: Sample) -> Forest:
    """Scale each fit's trees down as far as its watched rows ask, by a Newton step.

    A fit stops some trees after its best. Where there is no signal, those would leave it worse
    than a constant.
    """
    learned = _scores(forest, sample.codes, sample.watched > 0) - forest.start.unsqueeze(-1)
    eta = forest.first_score(sample) + learned
    residual = sample.y.unsqueeze(1) - (eta if sample.family == "gaussian" else eta.sigmoid())
    slope = (sample.watched * residual * learned).sum(-1)
    information = (sample.watched * curvature(eta, sample.family) * learned.square()).sum(-1)
    factor = quantise(1 + slope / information.clamp_min(1e-300), 2.0**-10).clamp(0, 1)
    return forest._replace(value=forest.value * factor[..., None, None])


@dataclass(frozen=True)
class BoostedFit:
    bins: Bins
    forest: Forest
    splines: Splines | None = None

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        copies = self.forest.size.shape[1] // wanted.shape[1]
        score = _scores(self.forest, self.bins(x), wanted.repeat(1, copies, 1))
        by_copy = score.unflatten(1, (copies, -1))
        mean = by_copy[:, 0] + (0 if self.splines is None else self.splines(x.values))
        return mean, by_copy[:, 1:].var(1) if copies > 1 else torch.zeros_like(mean)


class Boosting(Learner):
    """Gradient-boosted trees on binned covariates, with early stopping.

    Parameters
    ----------
    resamples
        How many refits with bootstrap weights give the variance: 0, or at least 2.
    options
        Parameters of scikit-learn's ``HistGradientBoostingRegressor``. The batched trees take
        ``learning_rate``, ``max_iter``, ``max_depth``, ``max_leaf_nodes`` (a power of two),
        ``min_samples_leaf``, ``l2_regularization``, ``max_bins``, ``early_stopping``,
        ``n_iter_no_change`` and ``validation_fraction``. With any other, scikit-learn does the
        fitting, one model at a time on the CPU.
    pooled
        Whether one model serves all arms.
    splines
        Whether the trees start from adaptive splines, and learn only what those leave. It has no
        effect on a yes/no response.
    """

    takes_weights = True
    #: Whether its splines get the short search of the quick preset.
    _is_brief = False

    def __init__(
        self,
        resamples: int = 2,
        options: dict[str, Any] | None = None,
        pooled: bool = True,
        splines: bool = False,
    ) -> None:
        self.resamples = resamples
        self.options = options
        self.pooled = pooled
        self.splines = splines

    @property
    def _batched(self) -> bool:
        return all(_is_batched(*option) for option in (self.options or {}).items())

    def _bytes(self, rows: int, features: int, fits: int, family: str, fused: bool) -> float:
        growing = 0 if fused else features * (40 * min(rows, ROWS_PER_TREE) + 2**17)
        trees = fits * (1 + self.resamples) * (48 * rows + growing + 2**19) + 24 * rows * features
        with_splines = self.splines and family == "gaussian"
        return trees + with_splines * bytes_needed(rows, features, fits, fused)

    def fit(self, task: Task) -> Predictor:
        if self.resamples != 0:
            whole_number("resamples, if not 0,", self.resamples, 2)
        options = _usual_options(task) | (self.options or {})
        if not self._batched:
            if self.splines:
                raise ValueError(f"splines=True goes only with the options {', '.join(RANGES)}")
            return fit_with_sklearn(task, options, self.resamples)
        bins, sample, rules = plan(task, options, self.resamples)
        grow = fused.grow if task.y.device.type == "cpu" else triton_forests.grow
        splines = None
        if self.splines and task.family == "gaussian":
            splines = fit_splines(task, self._is_brief)
            offset = quantise(splines(task.x.values)).repeat(1, 1 + self.resamples, 1)
            sample = sample._replace(offset=offset)
        if rules.stride > 1:
            sample = sample.in_order(random_order(task, "turns"))
        return BoostedFit(bins, _shrunk(grow(sample, rules), sample), splines)
