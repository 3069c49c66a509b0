"""Recognise groups and rules that were made from what a fit said of its own rows.

Its predictions and policies have seen those rows' outcomes. Rows that they rank high have had
favourable noise, so they seem to gain more even if the effect is the same for all.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from torch_brs._support.notes import GRAVE, Note
from torch_brs.effects.record import Record

#: So many rows are enough to recognise them by.
MOST_ROWS = 20_000
OWN_GROUPS = Note(
    "own_predictions",
    GRAVE,
    "These groups follow the fit's own predictions or policy for these very rows, whose outcomes "
    "those have seen. If they were made from them, they differ even where the effect does not. Use "
    "heterogeneity() or plot('targeting'), which rank each row without its outcome, or compare the "
    "groups in a fit of other rows.",
)
OWN_RULE = (
    "follows the fit's own predictions or policy for these very rows, whose outcomes those have "
    "seen. If it was made from them, its value is too hopeful. Use policy().value, or value it "
    "with a fit of other rows."
)


def _separated(groups: np.ndarray, values: pd.DataFrame) -> np.ndarray:
    """(group, group, column): whether one group's values all lie below the other's."""
    by_group = values.groupby(groups)
    low, high = by_group.min().to_numpy(), by_group.max().to_numpy()
    below = (high[:, None] <= low) & (low[:, None] < high)
    return below | below.transpose(1, 0, 2) | np.eye(len(low), dtype=bool)[..., None]


def _same_partition(first: np.ndarray, second: np.ndarray) -> bool:
    pairs = pd.DataFrame({"first": first, "second": second}).drop_duplicates()
    return bool(pairs["first"].is_unique and pairs["second"].is_unique)


class OwnPredictions:
    """What the user has been told about the units so far."""

    def __init__(self, record: Record) -> None:
        self.record = record
        units = len(record.z)
        self.units = np.sort(record.stream("own").generator().permutation(units)[:MOST_ROWS])
        self.columns: dict[tuple[object, str], np.ndarray] = {}  #: NaN where they were not told
        self.policies: list[np.ndarray] = []

    @cached_property
    def _covariates(self) -> pd.DataFrame:
        return self.record.covariates.iloc[self.units]

    @cached_property
    def _hashes(self) -> pd.Series:
        return hash_pandas_object(self._covariates, index=False)

    def _places_in(self, frame: pd.DataFrame) -> np.ndarray:
        """Each unit's row in ``frame``, or −1. Rows with inputs are known by their place alone."""
        record = self.record
        if record.input_summaries is not None or frame.empty:
            kept = np.flatnonzero(record.kept.iloc[:, 0])
            by_length = {len(kept): np.arange(len(kept)), len(record.kept): kept}
            return by_length.get(len(frame), np.full(len(kept), -1))[record.source[self.units]]
        distinct, first = np.unique(hash_pandas_object(frame, index=False), return_index=True)
        return np.append(first, -1)[pd.Index(distinct).get_indexer(self._hashes)]

    def remember(self, frame: pd.DataFrame, table: pd.DataFrame) -> None:
        """``table`` is what ``predict`` gives for the encoded ``frame``, by arm and column."""
        places = self._places_in(frame)
        for key, values in table.items():
            if key[1] != "sd":
                known = self.columns.setdefault(key, np.full(len(places), np.nan))
                known[places >= 0] = values.to_numpy()[places[places >= 0]]

    def remember_policy(self, arms: np.ndarray) -> None:
        """``arms`` has the one that a policy gives each unit."""
        self.policies.append(arms[self.units].astype(np.int8))

    def _rankings(self) -> pd.DataFrame:
        told = {key: each for key, each in self.columns.items() if not np.isnan(each).any()}
        means = [each for (_, column), each in told.items() if column == "mean"]
        differences = [first - second for first, second in combinations(means, 2)]
        return pd.DataFrame(dict(enumerate([*told.values(), *differences])))

    def _follow_a_covariate(self, groups: np.ndarray) -> bool:
        """Its levels or ranges are no choice of the fit's, even if the predictions follow them."""
        return any(
            _same_partition(groups, values.cat.codes.to_numpy())
            if values.dtype == "category"
            else _separated(groups, values.to_frame()).all()
            for _, values in self._covariates.items()
        )

    def made(self, labels: np.ndarray) -> bool:
        """Whether the units' numbered ``labels`` are a policy's arms or ranges of predictions."""
        groups = labels[self.units]
        if np.ptp(groups) == 0:
            return False
        if any(_same_partition(groups, arms) for arms in self.policies):
            return True
        rankings = self._rankings()
        if rankings.empty or not _separated(groups, rankings).any(-1).all():
            return False
        return not self._follow_a_covariate(groups)
