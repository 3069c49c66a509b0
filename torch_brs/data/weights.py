"""Sampling weights, counts and clusters as the user gives them, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_brs._support.notes import CAUTION, MINOR, Note
from torch_brs._support.streams import Stream
from torch_brs.data.arms import Arms
from torch_brs.data.columns import as_labels, as_numbers
from torch_brs.data.limits import FEW_UNITS, MAX_PEOPLE, MIN_ARM

#: A table of counts becomes a row a person if that gives no more rows than this.
EXPANDED_ROWS = 5000
#: The people of a larger one fall into so many subsamples: two for each of five folds, and more
#: in a table of few rows.
LEAST_SUBSAMPLES = 10
MOST_SUBSAMPLES = 100


class Resampled(NamedTuple):
    """The independent units, each of which gets one weight in a bootstrap."""

    unit: np.ndarray  #: each row's
    people: np.ndarray | None  #: in each unit, if they are counted
    size: int


@dataclass(frozen=True)
class Sampling:
    """How the rows were drawn."""

    weight: np.ndarray  #: of all the people whom a row stands for, together
    count: np.ndarray | None  #: how many they are; ``None`` for one each
    cluster: np.ndarray | None  #: numbered from 0
    subsample: np.ndarray | None = None  #: in a large table of counts; see ``expand``
    #: The units of all outcomes together, if others have rows that this one lacks.
    joint: Resampled | None = None

    @property
    def is_weighted(self) -> bool:
        """Whether the weights differ, or there are counts."""
        return self.count is not None or bool(np.ptp(self.weight) > 0)

    @property
    def kind(self) -> tuple[bool, ...]:
        """Data sets can be stacked only if they share this."""
        absent = (each is None for each in (self.count, self.cluster, self.subsample))
        return self.is_weighted, *absent

    @property
    def resampled(self) -> Resampled:
        if self.joint is not None:
            return self.joint
        if self.cluster is not None:
            return Resampled(self.cluster, None, int(self.cluster.max()) + 1)
        return Resampled(np.arange(len(self.weight)), self.count, len(self.weight))

    def take(self, rows: np.ndarray) -> Sampling:
        """Of some rows, or of copies of them. Clusters and subsamples are numbered anew."""
        cluster, subsample = (
            None if each is None else np.unique(each[rows], return_inverse=True)[1]
            for each in (self.cluster, self.subsample)
        )
        count = None if self.count is None else self.count[rows]
        return Sampling(self.weight[rows], count, cluster, subsample)

    def covariance_of_sum(self, terms: np.ndarray) -> np.ndarray:
        """Of the sum of ``terms`` (row, column) that have mean zero."""
        if self.cluster is not None:
            terms = np.column_stack([np.bincount(self.cluster, each) for each in terms.T])
        elif self.count is not None:
            terms = terms / np.sqrt(self.count)[:, None]
        return terms.T @ terms

    def effective_size(self, inside: np.ndarray) -> float:
        """Kish's effective number of clusters or, without clusters, of people."""
        weight = self.weight[inside]
        if self.cluster is not None:
            squares = np.bincount(self.cluster[inside], weight) ** 2
        else:
            squares = weight**2 / (1 if self.count is None else self.count[inside])
        return float(weight.sum() ** 2 / squares.sum()) if weight.any() else 0.0

    def size(self, inside: np.ndarray) -> int:
        """The number of clusters or, without clusters, of people."""
        inside = inside & (self.weight > 0)
        if self.cluster is not None:
            return len(np.unique(self.cluster[inside]))
        return int(inside.sum() if self.count is None else self.count[inside].sum())

    @property
    def unit(self) -> str:
        """What ``size`` counts."""
        return self.unit_of(self.cluster is not None, self.count is not None)

    @staticmethod
    def unit_of(has_clusters: bool, has_counts: bool) -> str:
        return "clusters" if has_clusters else "people" if has_counts else "rows"


def weightless_rows(series: dict[str, pd.Series], rows: int, notes: list[Note]) -> np.ndarray:
    """Which rows have a weight or a count of 0. Nothing else in them is read."""
    weightless = np.zeros(rows, bool)
    for name in ("sample_weight", "frequency_weight"):
        if name in series:
            weightless |= as_numbers(name, series[name]) == 0
    if weightless.all():
        raise ValueError("Every row has a sample_weight or frequency_weight of 0. Correct them.")
    if weightless.any():
        text = (
            f"{weightless.sum():,} of {rows:,} rows have a weight or a count of 0, and were left "
            "out. Remove them to silence this."
        )
        notes.append(Note("weightless_rows", MINOR, text))
    return weightless


def _positive(name: str, values: pd.Series) -> np.ndarray:
    numbers = as_numbers(name, values)
    if not (numbers > 0).all():
        raise ValueError(f"{name} has missing values or negative values. Correct it.")
    return numbers


def _counts(values: pd.Series) -> np.ndarray:
    count = _positive("frequency_weight", values)
    if (fractional := ~np.isclose(count, count.round(), 1e-9, 0)).any():
        raise ValueError(
            f"frequency_weight counts people, but has values like {count[fractional][0]:g}. "
            "Pass whole numbers, or use sample_weight (--weights) for sampling weights."
        )
    if count.sum() > MAX_PEOPLE:
        raise ValueError(
            f"frequency_weight adds up to {count.sum():.3g} people and the limit is "
            f"{MAX_PEOPLE:,}. If these are sampling weights, use sample_weight (--weights)."
        )
    return count.round()


def _clusters(values: pd.Series, notes: list[Note]) -> np.ndarray:
    labels = as_labels(values, notes)
    if missing := int(labels.isna().sum()):
        raise ValueError(
            f"{missing:,} rows have no cluster. Give each row one, its own if need be, or leave "
            "those rows out, as the command line does without --missing error."
        )
    return pd.factorize(labels)[0]


def read_sampling(series: dict[str, pd.Series], rows: int, notes: list[Note]) -> Sampling:
    weight = np.ones(rows)
    if "sample_weight" in series:
        weight = _positive("sample_weight", series["sample_weight"])
        # Rounding to float32 removes the last bits, in which a change of scale would show.
        weight = (weight / weight.max()).astype(np.float32).astype(float).clip(1e-30)
    count = _counts(series["frequency_weight"]) if "frequency_weight" in series else None
    cluster = _clusters(series["clusters"], notes) if "clusters" in series else None
    return Sampling(weight if count is None else weight * count, count, cluster)


def check_arms(
    arms: Arms, z: np.ndarray, observed: np.ndarray, sampling: Sampling, notes: list[Note]
) -> None:
    """Refuse an arm that is too small to learn from, and name one that is small."""
    unit = sampling.unit if observed.all() else f"{sampling.unit} with an outcome"
    for arm in arms.shown:
        inside = observed & (z == arm)
        size = sampling.size(inside)
        effective = sampling.effective_size(inside)
        found = f"The {arms.name(arm)} arm has only {size} {unit}"
        if size < MIN_ARM:
            remedy = "Merge it with another" if arms.several else "Check the treatment"
            raise ValueError(f"{found}, and at least {MIN_ARM} are needed. {remedy}.")
        if size >= FEW_UNITS > round(effective):
            found = (
                f"The {arms.name(arm)} arm's {size:,} {unit} weigh so unequally that their "
                f"effective sample size is only {effective:.0f}"
            )
        if round(effective) < FEW_UNITS:
            text = (
                f"{found}. The interval rests on a large-sample argument and may be too narrow; "
                "treat it as a rough guide, or collect more."
            )
            notes.append(Note("small_arm", CAUTION, text))


def split_people(
    sampling: Sampling, parts: int, rng: np.random.Generator
) -> tuple[np.ndarray, Sampling]:
    """Put each counted person in one of so many subsamples, at random.

    A row gives a copy for each subsample that it has people in. Returns the copies' rows, and
    their sampling. Whole clusters are held out anyway, so with those the subsamples are not kept.
    """
    assert sampling.count is not None
    people = rng.multinomial(sampling.count.astype(np.int64), np.full(parts, 1 / parts))
    origin, subsample = people.nonzero()
    count = people[origin, subsample].astype(float)
    weight = sampling.weight[origin] * count / sampling.count[origin]
    if sampling.cluster is not None:
        return origin, Sampling(weight, count, sampling.cluster[origin])
    return origin, Sampling(weight, count, None, np.unique(subsample, return_inverse=True)[1])


def expand(sampling: Sampling, stream: Stream) -> tuple[np.ndarray, Sampling]:
    """Split each counted row into copies: the row that each copy comes from, and their sampling.

    Cross-fitting must hold out people, not cells of a table: were a cell's people with the event
    all in one fold, the other folds would see only those without it. So a copy is one person or,
    if they are too many, those of its row in one random subsample. Holding out whole subsamples is
    then exactly what holding out random people would be.
    """
    if sampling.count is None:
        return np.arange(len(sampling.weight)), sampling
    rows = len(sampling.count)
    tens = EXPANDED_ROWS // (rows * LEAST_SUBSAMPLES)
    parts = int(np.clip(tens * LEAST_SUBSAMPLES, LEAST_SUBSAMPLES, MOST_SUBSAMPLES))
    expected_copies = parts * (1 - (1 - 1 / parts) ** sampling.count).sum()
    if sampling.count.sum() > max(EXPANDED_ROWS, 1.25 * expected_copies):
        return split_people(sampling, parts, stream.child("subsamples").generator())
    origin = np.repeat(np.arange(rows), sampling.count.astype(np.int64))
    cluster = None if sampling.cluster is None else sampling.cluster[origin]
    return origin, Sampling((sampling.weight / sampling.count)[origin], None, cluster)
