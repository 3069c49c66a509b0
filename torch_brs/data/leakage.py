"""Covariates that give the outcome or the arm away, as those recorded after the treatment do.

The measure is the correlation ratio η²: the share of one column's variance that bins of the other
explain. Columns are given as codes in the order of their values, with the last for a missing value.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from torch_brs._support.checks import listing
from torch_brs._support.constants import EXACT_SHARE
from torch_brs._support.notes import GRAVE, Note
from torch_brs._support.streams import Stream
from torch_brs.data.arms import Arms
from torch_brs.data.encoder import Column
from torch_brs.data.limits import MIN_ARM
from torch_brs.data.repeated_units import Codes
from torch_brs.data.screening import ENOUGH_ROWS
from torch_brs.data.weights import Sampling

MOST_ROWS = 20_000
MOST_BINS = 50
#: An identity shows in so few rows.
IDENTITY_ROWS = 400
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


def _with_logarithms(values: np.ndarray) -> list[np.ndarray]:
    return [values, np.log(values)] if values.min() > 0 else [values]


def _unexplained(outcomes: np.ndarray, covariates: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """By covariate, the least share of any variance beside the ``basis`` that it leaves."""
    both = np.hstack([outcomes, covariates])
    both = both - both.mean(0)
    residual = both - basis @ np.linalg.lstsq(basis, both, rcond=None)[0]
    norm = np.linalg.norm(residual, axis=0)
    unit = residual / np.where(norm > 1e-8 * np.linalg.norm(both, axis=0), norm, np.inf)
    return 1 - ((unit[:, : outcomes.shape[1]].T @ unit[:, outcomes.shape[1] :]) ** 2).max(0)


def report_identities(
    columns: Mapping[str, Column],
    y: np.ndarray,
    z: np.ndarray,
    dose: np.ndarray | None,
    names: Mapping[str, str],
    notes: list[Note],
) -> None:
    """A covariate that fixes the outcome together with the treatment."""
    rows = Stream(0).generator().permutation(np.flatnonzero(~np.isnan(y)))[:IDENTITY_ROWS]
    numbers = {
        name: values[rows]
        for name, values in columns.items()
        if isinstance(values, np.ndarray) and not np.isnan(values[rows]).any()
    }
    forms = [(name, form) for name, values in numbers.items() for form in _with_logarithms(values)]
    parts = [z[rows] == arm for arm in np.unique(z[rows])] if dose is None else [z[rows] >= 0]
    if not forms or min(part.sum() for part in parts) < ENOUGH_ROWS:
        return
    outcomes = np.column_stack(_with_logarithms(y[rows]))
    covariates = np.column_stack([form for _, form in forms])
    doses = [] if dose is None else _with_logarithms(dose[rows])
    basis = np.column_stack([np.ones(len(rows)), *doses])
    left = np.max([_unexplained(outcomes[k], covariates[k], basis[k]) for k in parts], 0)
    exact = (name for (name, _), share in zip(forms, left) if share < EXACT_SHARE)
    if found := list(dict.fromkeys(exact)):
        text = (
            f"The outcome is almost exactly a function of {names['treatment']!r} and the covariate "
            f"{listing(found)}. If that was worked out from them, as revenue is from a price and "
            "sales, the estimate is that identity and no effect: leave it out."
        )
        notes.append(Note("covariate_copies_outcome", GRAVE, text))
