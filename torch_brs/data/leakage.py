"""Covariates that give the outcome or the arm away, as those recorded after the treatment do.

The measure is the correlation ratio η²: the share of one column's variance that bins of the other
explain. Columns are given as codes in the order of their values, with the last for a missing value.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from torch_brs._support.checks import listing
from torch_brs._support.notes import GRAVE, Note
from torch_brs._support.streams import Stream
from torch_brs.data.arms import Arms
from torch_brs.data.limits import MIN_ARM
from torch_brs.data.repeated_units import Codes
from torch_brs.data.screening import ENOUGH_ROWS
from torch_brs.data.weights import Sampling

MOST_ROWS = 20_000
MOST_BINS = 50
#: Of ranks this is a correlation of 0.987, and of a yes/no column about 2% of exceptions.
NEARLY_ALL = 0.975
NEARLY_ALL_OF_TWO = 0.9


class _Sample:
    """Some of the rows, each with the people whom it stands for."""

    def __init__(self, eligible: np.ndarray, sampling: Sampling) -> None:
        self.rows = np.flatnonzero(eligible)
        if len(self.rows) > MOST_ROWS:
            self.rows = Stream(0).generator().choice(self.rows, MOST_ROWS, replace=False)
        count = sampling.count
        self.people = np.ones(len(self.rows)) if count is None else count[self.rows]
        units = len(self.rows) if sampling.cluster is None else sampling.size(eligible)
        self.most_bins = int(np.clip(units // 5, 2, MOST_BINS))

    def ranks(self, codes: np.ndarray) -> np.ndarray:
        """From 0 to 1. Tied rows share the middle of their ranks."""
        people = np.bincount(codes[self.rows], self.people)
        return ((people.cumsum() - people / 2) / people.sum())[codes[self.rows]]

    def bins(self, codes: np.ndarray) -> np.ndarray:
        if codes.max() < self.most_bins:
            return codes[self.rows]
        return (self.ranks(codes) * self.most_bins).astype(np.int64)

    def explains(self, bins: np.ndarray, response: np.ndarray) -> bool:
        """Whether the ``response`` is nearly the same within each bin."""
        people = self.people
        low = response == response.min()
        high = response == response.max()
        if min(people[~low].sum(), people[~high].sum()) < MIN_ARM or people.sum() < ENOUGH_ROWS:
            return False
        deviation = response - people @ response / people.sum()
        size = np.bincount(bins, people)
        between = (np.bincount(bins, people * deviation) ** 2 / size.clip(1)).sum()
        least = NEARLY_ALL_OF_TWO if (low | high).all() else NEARLY_ALL
        return bool(between >= least * (people @ deviation**2))


def report_functions_of_outcome(
    columns: Codes, y: np.ndarray, observed: np.ndarray, sampling: Sampling, notes: list[Note]
) -> None:
    """A covariate may follow the outcome, or tell whether it has its commonest value, such as 0."""
    sample = _Sample(observed, sampling)
    outcome_bins = sample.bins(y)
    unusual = 1.0 * (y[sample.rows] != np.bincount(y[sample.rows], sample.people).argmax())
    found = [
        name
        for name, codes in columns.items()
        if sample.explains(outcome_bins, sample.ranks(codes))
        or sample.explains(sample.bins(codes), unusual)
    ]
    if found:
        text = (
            f"The covariate {listing(found)} is nearly a function of the outcome, or the outcome "
            "of it. If it was made from the outcome or recorded after the treatment, adjusting for "
            "it hides the effect: leave it out."
        )
        notes.append(Note("covariate_copies_outcome", GRAVE, text))


def report_copies_of_arms(
    columns: Codes,
    known: Collection[str],
    arms: Arms,
    z: np.ndarray,
    sampling: Sampling,
    notes: list[Note],
) -> None:
    """The covariates that are ``known`` have been named already."""
    sample = _Sample(np.ones(len(z), bool), sampling)
    members = {arm: 1.0 * (z[sample.rows] == arm) for arm in (arms.shown if arms.several else [1])}
    for name in (name for name in columns if name not in known):
        bins = sample.bins(columns[name])
        if told := [arm for arm, member in members.items() if sample.explains(bins, member)]:
            text = (
                f"The covariate {name!r} tells for nearly every row whether it is in the "
                f"{arms.name(told[0])} arm, so the estimate for that arm is an extrapolation. "
                "Leave it out if it copies the treatment or was recorded after it."
            )
            notes.append(Note("covariate_copies_arm", GRAVE, text))
