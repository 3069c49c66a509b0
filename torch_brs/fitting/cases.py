"""The cases of ``Regression``s as a batch, whose features are the covariates and then their own."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch

from torch_brs._support.streams import Stream
from torch_brs._support.tensors import moments, quantise
from torch_brs.data.batch import Batch, Features, Lazy, stack_on
from torch_brs.data.outliers import FAR_OUT, tame_bounds
from torch_brs.data.study import Study
from torch_brs.effects.curves import Regression
from torch_brs.learners.folds import assign_folds

#: Values are rounded to this, so that a change of units leaves their last bits alone.
PRECISION = 2.0**-24


@dataclass(frozen=True, eq=False)
class Split:
    """One data set, whose rows keep their folds in all of its regressions."""

    study: Study
    stream: Stream
    folds: int
    fold: np.ndarray
    half: np.ndarray  #: the folds of the syntheses
    effective_share: float  #: the effective sample size over the number of rows

    @classmethod
    def of(cls, study: Study, strata: np.ndarray, folds: int, stream: Stream) -> Split:
        together = study.sampling.cluster
        if study.sampling.subsample is not None:  # which are alike already
            strata = np.zeros_like(strata)
            together = study.sampling.subsample
        rng = stream.child("folds").generator()
        fold, half = (assign_folds(strata, together, count, rng) for count in (folds, 2))
        return cls(study, stream, folds, fold, half, study.effective_size / len(strata))

    def covariates(self, device: torch.device) -> Features:
        """As a batch of one."""
        study = self.study
        own = None if study.own_columns is None else [study.own_columns.iloc[study.origin]]
        values = quantise(torch.as_tensor(study.values[None], device=device), PRECISION)
        return Features(values, [study.frame], study.kept, origin=study.origin, own_columns=own)


class Cases:
    """One regression of one data set."""

    def __init__(self, split: Split, name: str, regression: Regression) -> None:
        self.split = split
        self.regression = regression
        self.stream = split.stream.child(name)
        self.title = regression.name or name
        self.row = np.arange(len(split.fold)) if regression.row is None else regression.row
        self.half = split.half[self.row]
        self.sampling = split.study.sampling.take(self.row)
        self.is_binary = regression.response.dtype == bool
        self.width = split.study.values.shape[1] + len(regression.features)
        self.evidence = len(self.row) * 2.0 ** round(math.log2(split.effective_share))

    @property
    def shape(self) -> Hashable:
        """Those that share it can be stacked."""
        regression = self.regression
        return (
            (self.split.study.shape, self.split.folds, len(self.row), self.evidence),
            (self.is_binary, regression.learners, regression.refines, regression.row is None),
            (tuple(regression.features), len(regression.at), self.sampling.kind),
        )

    def target(self) -> np.ndarray:
        """The response with its wild values pulled in. One with a far-out covariate is believed."""
        response = self.regression.response.astype(float)
        if self.is_binary:
            return response
        believed = (np.abs(self.split.study.values) > FAR_OUT).any(1)[self.row]
        return response.clip(*tame_bounds(response, believed, self.sampling.count))

    def values(self, row: np.ndarray, features: Mapping[str, np.ndarray]) -> np.ndarray:
        """(case, feature), standardised as the fitted cases are."""
        own = self.regression.features
        scaled = [(features[k] - each.mean()) / (each.std() or 1) for k, each in own.items()]
        return np.column_stack([self.split.study.values[row], *scaled])

    def frame(self, row: np.ndarray, features: Mapping[str, np.ndarray]) -> pd.DataFrame:
        frame = self.split.study.frame.iloc[row]
        return frame.assign(**{_unused(k, frame): 1.0 * each for k, each in features.items()})


def _unused(name: str, frame: pd.DataFrame) -> str:
    while name in frame.columns:
        name += "_"
    return name


def _features(
    cases: Sequence[Cases],
    rows: Sequence[np.ndarray],
    features: Sequence[Mapping[str, np.ndarray]],
    device: torch.device,
) -> Features:
    studies = [each.split.study for each in cases]
    first = studies[0]
    values = np.stack(list(map(Cases.values, cases, rows, features)))

    def own_columns(k: int) -> pd.DataFrame:
        given = studies[k].own_columns
        assert given is not None
        return given.iloc[studies[k].origin[rows[k]]]

    inputs = [s.inputs.take(row) for s, row in zip(studies, rows) if s.inputs is not None]
    return Features(
        values=quantise(torch.as_tensor(values, device=device), PRECISION),
        frames=Lazy(lambda k: cases[k].frame(rows[k], features[k]), len(cases)),
        arms=[each.arms for each in studies],
        categories=first.encoder.categories,
        inputs=inputs or None,
        own_columns=None if first.own_columns is None else Lazy(own_columns, len(cases)),
        names=[*first.encoder.features, *(_unused(k, first.frame) for k in features[0])],
    )


def features_at(
    cases: Sequence[Cases], setting: np.ndarray, rows: Sequence[np.ndarray], device: torch.device
) -> Features:
    """Pairs of a ``setting``, in increasing order, and of each regression's ``rows``."""

    def chosen(own: Cases, row: np.ndarray, name: str) -> np.ndarray:
        values = np.empty(len(row))
        for number in range(setting[0], setting[-1] + 1):
            by_row = np.broadcast_to(own.regression.at[number][name], len(own.split.fold))
            values[setting == number] = by_row[row[setting == number]]
        return values

    features = [
        {name: chosen(own, row, name) for name in own.regression.features}
        for own, row in zip(cases, rows)
    ]
    return _features(cases, rows, features, device)


def as_batch(cases: Sequence[Cases], device: torch.device) -> Batch:
    stacked = partial(stack_on, device)
    first = cases[0]
    unscaled = stacked([each.target() for each in cases])
    centre = unscaled.new_zeros(len(cases), 1)
    scale = unscaled.new_ones(len(cases), 1)
    if not first.is_binary:
        centre, scale = moments(unscaled)
    target = quantise((unscaled - centre) / scale, PRECISION)
    features = [each.regression.features for each in cases]
    return Batch(
        x=_features(cases, [each.row for each in cases], features, device),
        y=target,
        target=target,
        unscaled=unscaled,
        z=(unscaled * first.is_binary).long(),
        centre=centre,
        scale=scale,
        family="bernoulli" if first.is_binary else "gaussian",
        streams=[each.stream for each in cases],
        weight=stacked([each.sampling.weight for each in cases]),
        count=stacked([each.sampling.count for each in cases]),
        cluster=stacked([each.sampling.cluster for each in cases]),
        subsample=stacked([each.sampling.subsample for each in cases]),
        weighted=first.sampling.is_weighted,
        evidence=first.evidence,
    )
