"""A fit's rows, made ready for learning who benefits. It needs nothing but the record."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from pandas.util import hash_pandas_object
from torch import Tensor

from torch_brs._support.devices import CPU
from torch_brs._support.notes import CAUTION, Note
from torch_brs._support.streams import Stream
from torch_brs.data.batch import Batch, membership, stack
from torch_brs.data.encoder import Column, Encoder
from torch_brs.data.outliers import UNBOUNDED
from torch_brs.data.screening import covariate_bounds, outcome_bounds
from torch_brs.data.study import Study
from torch_brs.data.weights import LEAST_SUBSAMPLES, Sampling, split_people
from torch_brs.effects.record import Record, per_unit
from torch_brs.effects.scores import Nuisances, Units
from torch_brs.learners.folds import assign_folds

FOLDS = 5
#: Two of each arm in every fold.
LEAST_ARM = 10


def columns_of(frame: pd.DataFrame) -> dict[str, Column]:
    """Of a frame whose missing values are filled."""
    return {
        name: values.array if values.dtype == "category" else values.to_numpy(float)
        for name, values in frame.items()
    }


def _sites(frame: pd.DataFrame) -> np.ndarray:
    """Number the distinct rows."""
    return pd.factorize(hash_pandas_object(frame, index=False))[0]


def _has_merged_counts(record: Record) -> bool:
    """Release 0.2.0 saved a counted row whole, with the average of its people's nuisances."""
    return record.count is not None and record.origin is None and record.cluster is None


def _assign_folds(record: Record, stream: Stream) -> tuple[np.ndarray, np.ndarray, Sampling]:
    """Each case's unit and fold, and their sampling."""
    rng = stream.child("folds").generator()
    unit = np.arange(len(record.z))
    sampling = record.sampling
    if _has_merged_counts(record):
        unit, sampling = split_people(sampling, LEAST_SUBSAMPLES, rng)
    if sampling.subsample is not None:
        return unit, assign_folds(np.zeros(len(unit)), sampling.subsample, FOLDS, rng), sampling
    return unit, assign_folds(2 * record.z + record.observed, record.cluster, FOLDS, rng), sampling


def _as_function_of_covariates(record: Record) -> Record:
    """Merged nuisances tell rows of the same covariates apart, and so give their outcomes away."""
    site = torch.tensor(_sites(record.adjusted_for))
    weight = torch.tensor(record.weight)

    def sums(values: Tensor) -> Tensor:
        return torch.zeros_like(values).index_add_(-1, site, values)[..., site]

    def averaged(nuisance: Nuisances) -> Nuisances:
        return nuisance.map(lambda part: sums(part * weight) / sums(weight))

    return replace(
        record,
        means=averaged(record.means),
        held_out=averaged(record.held_out),
        comparators={name: averaged(each) for name, each in record.comparators.items()},
    )


def for_targeting(record: Record) -> Record:
    return _as_function_of_covariates(record) if _has_merged_counts(record) else record


@dataclass(frozen=True)
class Cases:
    """A case is a unit of the record: a row, or some of a counted row's people.

    Outcomes are standardised as in the record.
    """

    study: Study  #: its ``origin`` is each case's unit
    fold: np.ndarray
    nuisance: Nuisances  #: out of fold
    directions: Tensor | None  #: of the correction for shared bias, if it goes with ``nuisance``
    blind_propensity: np.ndarray  #: (arm, case), from learners that saw no outcome
    scale: float  #: from standardised outcomes to their own units
    clip: float
    stream: Stream
    normalises: bool = False  #: whether the inverse weights are scaled, as the fit's were

    @classmethod
    def of(cls, record: Record, covariates: pd.DataFrame, notes: list[Note]) -> Cases:
        """``notes`` will be told of any learner that fails on these cases."""
        if record.settings["folds"] == 1 and record.from_first_release:
            raise ValueError(
                "This result was saved before out-of-fold predictions were kept for a fit with one "
                "fold, and this question needs them. Fit again."
            )
        stream = record.stream("targeting")
        row, fold, sampling = _assign_folds(record, stream)
        frame = covariates.iloc[row]
        columns = columns_of(frame)
        bounds = covariate_bounds(columns, np.zeros(len(row)), sampling.count)
        encoder = Encoder.fit(columns, bounds, {}, most_levels=record.most_levels)
        study = Study(
            frame=frame,
            values=encoder.transform(columns, frame.index, [])[1],
            encoder=encoder,
            y=record.y[row],
            z=record.z[row],
            arms=record.arms,
            family=record.family,
            bounds=UNBOUNDED,
            sampling=sampling,
            origin=row,
            kept=record.kept.iloc[:, 0],
            given=list(frame),
            names=record.names,
            notes=notes,
        )
        nuisance = record.means if record.out_of_fold else record.held_out
        directions = None
        if record.out_of_fold and record.directions is not None:
            directions = torch.tensor(record.directions[None, ..., row]).double()
        at_cases = nuisance.map(lambda part: part[..., row].double())
        blind_propensity = per_unit(record.held_out.propensity)[:, row]
        settings = record.scale, record.clip, stream, record.units.weight is not None
        return cls(study, fold, at_cases, directions, blind_propensity, *settings)

    def check_size(self) -> None:
        """Refuse data that are too few to learn on some folds and check on another."""
        study = self.study
        for arm in study.arms.shown:
            size = study.sampling.size((study.z == arm) & ~np.isnan(study.y))
            if size < LEAST_ARM:
                raise ValueError(
                    f"The {study.arms.name(arm)} arm has only {size} {study.sampling.unit} with an "
                    f"outcome, and checking who benefits needs {LEAST_ARM}. Collect more, or keep "
                    "to the average effect."
                )

    def note_failures(self, failures: Iterable[str]) -> None:
        for failure in failures:
            note = Note(
                "learner_dropped",
                CAUTION,
                "Who benefits was learned with fewer learners, and may be less accurate. "
                f"{failure} More rows usually help.",
            )
            if note not in self.study.notes:
                self.study.notes.append(note)

    @property
    def share(self) -> np.ndarray:
        """Each case's share of all the weight."""
        return self.study.sampling.weight / self.study.sampling.weight.sum()

    @property
    def coarse(self) -> bool:
        """Whether most people have their very covariates in common with some of every fold."""
        frame = self.study.frame
        if frame.empty:
            return False
        site = _sites(frame)
        people = np.bincount(site, self.study.sampling.count)
        return bool(self.share @ (people[site] >= 2 * FOLDS) > 0.5)

    @property
    def share_of_fold(self) -> np.ndarray:
        return self.share / np.bincount(self.fold, self.share)[self.fold]

    def centred_in_folds(self, values: np.ndarray) -> np.ndarray:
        """``values`` (…, case) less their fold's mean."""
        averaging = (self.fold[:, None] == np.arange(FOLDS)) * self.share_of_fold[:, None]
        return values - (values @ averaging)[..., self.fold]

    @property
    def observation_probability(self) -> np.ndarray | float:
        observation = self.nuisance.observation
        return 1.0 if observation is None else per_unit(observation)[0]

    def without_outcomes_of(self, fold: int) -> Cases:
        hidden = np.where(self.fold == fold, np.nan, self.study.y)
        return replace(self, study=replace(self.study, y=hidden))

    def batch(self) -> Batch:
        """As learners see them, with wild outcomes pulled in."""
        study = self.study
        bounds = outcome_bounds(columns_of(study.frame), study.y, study.sampling.count, [])
        return stack([replace(study, bounds=bounds)], [self.stream], CPU)

    @property
    def held(self) -> Tensor:
        """(replicate, fold, case)."""
        return membership(torch.tensor(self.fold[None]), FOLDS)

    @property
    def units(self) -> Units:
        y = torch.tensor(self.study.y[None])
        z = torch.tensor(self.study.z[None])
        weight = torch.tensor(self.study.sampling.weight[None]) if self.normalises else None
        return Units.of(y.nan_to_num(), z, len(self.study.arms), ~y.isnan(), weight)
