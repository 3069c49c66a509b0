"""Fixed effects of levels that lie within the clusters, such as a state's with clustered errors.

Folds keep a cluster whole, so no learner could ever see such a level before it predicts it. In its
place they get the level's means of the treatment and of the other covariates (Mundlak, 1978). If
the treatment's distribution within a level is an exponential family with an intercept of its own,
those means are sufficient for the intercept, so nothing about the level confounds (Arkhangelsky and
Imbens, 2024).
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from torch_brs._support.checks import listing
from torch_brs._support.constants import NESTED_SHARE
from torch_brs._support.notes import CAUTION, Note

_CODE = re.compile(r"(?i:(^|[\W_])(id|no|nr|num|number|key)$|code|fips|zip)|[a-z](Id|ID)$")


def with_cluster_labels(frame: pd.DataFrame, clusters: pd.Series) -> pd.DataFrame:
    """Whole numbers that label the clusters, in any coding, are a category and no amount."""
    cluster, labels = pd.factorize(clusters)
    first_row = np.unique(cluster, return_index=True)[1]

    def is_a_label(name: str, values: np.ndarray) -> bool:
        own = values[first_row]
        if (own % 1).any() or len(set(own)) < len(labels) or (own[cluster] != values).any():
            return False
        is_named_so = name == clusters.name or _CODE.search(str(name))
        return bool(is_named_so or np.ptp(own) < 2 * len(own) or (own == labels).all())

    found = [
        name
        for name, each in frame.items()
        if each.dtype.kind in "iuf" and is_a_label(name, each.to_numpy(float, na_value=np.nan))
    ]
    return frame.astype(dict.fromkeys(found, "category"))


def _is_indicator(values: np.ndarray | pd.Categorical) -> bool:
    return isinstance(values, np.ndarray) and bool(np.isin(values, (0, 1)).all())


def _lies_within(level: np.ndarray, cluster: np.ndarray) -> bool:
    """Whether most rows are in their level's commonest cluster."""
    rows = csr_array((np.ones(len(level)), (level, cluster)))
    return bool(rows.max(1).sum() > NESTED_SHARE * len(level))


def _nested_columns(
    columns: Mapping[str, np.ndarray | pd.Categorical], cluster: np.ndarray
) -> list[tuple[str, ...]]:
    """Each is a category, or the indicators of most of the clusters."""
    found: list[tuple[str, ...]] = [
        (name,)
        for name, values in columns.items()
        if isinstance(values, pd.Categorical) and _lies_within(values.codes + 1, cluster)
    ]
    size = np.bincount(cluster)
    indicators = {
        name: cluster[values.argmax()]
        for name, values in columns.items()
        if _is_indicator(values) and np.array_equal(values, cluster == cluster[values.argmax()])
    }
    covers_most = size[list(set(indicators.values()))].sum() > NESTED_SHARE * len(cluster)
    return found + [tuple(indicators)] * bool(covers_most)


def _keys(frame: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """A number for each row's level, from filled covariates. One that was never seen gets −1."""
    first = frame[columns[0]]
    if isinstance(first.dtype, pd.CategoricalDtype):
        return first.cat.codes.to_numpy(np.int64)
    indicators = frame[list(columns)].to_numpy() > 0
    return np.where(indicators.any(1), indicators.argmax(1), len(columns))


def varies_within(level: np.ndarray, values: np.ndarray) -> bool:
    _, first, place = np.unique(level, return_index=True, return_inverse=True)
    return bool((values != values[first[place]]).any())


class Nested(NamedTuple):
    """What ``FixedEffects`` are fitted from."""

    columns: list[tuple[str, ...]]
    exposures: dict[str, np.ndarray]  #: the treatment, as the columns to average
    weight: np.ndarray


def find_nested(
    columns: dict[str, np.ndarray | pd.Categorical],
    cluster: np.ndarray,
    exposures: dict[str, np.ndarray],
    notes: list[Note],
) -> list[tuple[str, ...]]:
    """Any within whose levels the treatment never varies is taken out of the ``columns``."""
    kept = []
    for names in _nested_columns(columns, cluster):
        level = _keys(pd.DataFrame({name: columns[name] for name in names}), names)
        if any(varies_within(level, each) for each in exposures.values()):
            kept.append(names)
            continue
        for name in names:
            del columns[name]
        text = (
            f"The treatment never varies within a level of {listing(names, 3)}, so that cannot be "
            "adjusted for, and was left out. Give covariates that describe its levels instead."
        )
        notes.append(Note("column_left_out", CAUTION, text))
    return kept


@dataclass(frozen=True)
class FixedEffects:
    columns: tuple[str, ...]  #: the covariates that tell the level
    features: tuple[str, ...]
    means: np.ndarray  #: (level, feature), standardised, with a last row of 0 for an unseen level

    @classmethod
    def fit(
        cls,
        frame: pd.DataFrame,
        columns: tuple[str, ...],
        averaged: Mapping[str, np.ndarray],
        weight: np.ndarray,
    ) -> FixedEffects:
        """Of the ``averaged`` columns, it keeps those that vary within and between levels."""
        level = _keys(frame, columns)
        count = max(level.max(), len(columns)) + 1
        total = np.bincount(level, weight, count)
        name = columns[0] if len(columns) == 1 else "cluster"
        table = {
            f"mean {other} of its {name}": np.bincount(level, weight * values, count)
            / total.clip(1e-300)
            for other, values in averaged.items()
            if varies_within(level, values)
        }
        table[f"size of its {name}"] = np.log(np.bincount(level, minlength=count).clip(1))
        standardised = {
            feature: np.append(
                (means - means[level].mean()) / means[level].std() * (total > 0), 0.0
            )
            for feature, means in table.items()
            if means[level].std() > 1e-9 * (1 + np.abs(means).max())
        }
        means = np.reshape(list(standardised.values()), (-1, count + 1)).T
        return cls(columns, tuple(standardised), means)

    def levels(self, frame: pd.DataFrame) -> np.ndarray:
        return _keys(frame, self.columns).clip(max=len(self.means) - 1)
