"""The best linear summary of the effect: least squares of its scores on some covariates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, Note
from torch_brs.data.encoder import MISSING_LEVEL
from torch_brs.data.limits import FEW_UNITS
from torch_brs.data.spelling import match_columns
from torch_brs.targeting.averages import Averages, added_events
from torch_brs.targeting.cases import Cases

MOST_TERMS = 200
#: At a leverage of 1 the residual is 0, and no factor can restore it.
MOST_LEVERAGE = 0.75


def chosen_columns(frame: pd.DataFrame, columns: Any, notes: list[Note]) -> pd.DataFrame:
    """The covariates that the user names. One with missing values comes with their indicator."""
    names = [columns] if isinstance(columns, str) else columns
    is_list = isinstance(names, list | tuple | pd.Index | np.ndarray)
    if not (is_list and all(isinstance(name, str) for name in names)):
        raise ValueError(f"columns must list covariates by name, among {listing(frame.columns)}.")
    found = match_columns(list(names), frame.columns, notes).values()
    with_missing = [
        each for name in found for each in (name, f"{name} {MISSING_LEVEL}") if each in frame
    ]
    return frame[list(dict.fromkeys(with_missing))]


def terms_of(frame: pd.DataFrame) -> pd.DataFrame:
    """The first level of a category is its reference."""
    count = sum(each.nunique() - 1 if each.dtype == "category" else 1 for _, each in frame.items())
    if count > MOST_TERMS:
        raise ValueError(
            f"These columns make {count:,} terms and the limit is {MOST_TERMS}. Choose fewer."
        )
    parts = [pd.get_dummies(frame[[name]], prefix_sep="=", drop_first=True) for name in frame]
    intercept = pd.Series(1.0, frame.index, name="intercept")
    return pd.concat([intercept, *parts], axis=1).astype(float)


def thin_terms(cases: Cases, terms: pd.DataFrame, arms: list[int]) -> list[Note]:
    """A warning of the indicators that one of the ``arms`` has few of, or few without."""
    study = cases.study
    members = [(study.z == arm) & ~np.isnan(study.y) for arm in arms]
    thin = []
    for name, values in terms.items():
        if values.nunique() == 2:
            high = (values == values.max()).to_numpy()
            sizes = [study.sampling.size(rows & side) for rows in members for side in (high, ~high)]
            thin += [name] if min(sizes) < FEW_UNITS else []
    if not thin:
        return []
    text = (
        f"Under {FEW_UNITS} {study.sampling.unit} of an arm lie on one side of {listing(thin)}, so "
        "the intervals may be too narrow. Merge rare levels, or leave the column out."
    )
    return [Note("thin_terms", CAUTION, text)]


def _leverage(cases: Cases, design: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """How far each case's own scores pull the fit toward them. A cluster counts as its mean row."""
    sampling = cases.study.sampling
    share = cases.share
    if sampling.cluster is not None:
        sums = [np.bincount(sampling.cluster, share * column) for column in design.T]
        share = np.bincount(sampling.cluster, share)[sampling.cluster]
        design = np.column_stack(sums)[sampling.cluster] / share[:, None]
    elif sampling.count is not None:
        share = share / sampling.count
    return share * (design * np.linalg.solve(gram, design.T).T).sum(1)


def least_squares(
    cases: Cases, terms: pd.DataFrame, scores: np.ndarray, arms: list[int]
) -> Averages:
    """The coefficients of the ``terms``, for the scores (layer, case) of two ``arms``' difference.

    Residuals are those of leaving a row or a cluster out, or few clusters would look too sure.
    """
    design = terms.to_numpy()
    centre = np.append(0.0, cases.share @ design[:, 1:])
    scale = np.sqrt(cases.share @ (design - centre) ** 2).clip(1e-300)
    standardised = (design - centre) / scale
    gram = standardised.T @ (cases.share[:, None] * standardised)
    sizes, directions = np.linalg.eigh(gram)
    if sizes[0] < 1e-10:
        entangled = terms.columns[np.abs(directions[:, 0]) > 1e-4]
        raise ValueError(f"{listing(entangled)} determine each other. Leave one of them out.")
    weight = np.linalg.solve(gram, standardised.T) / scale[:, None]
    weight[0] -= centre @ weight
    coefficient = (weight * cases.share) @ scores.T
    leverage = _leverage(cases, standardised, gram).clip(max=MOST_LEVERAGE)
    residual = (scores[0] - design @ coefficient[:, 0]) / (1 - leverage)
    unseen = np.sum([added_events(cases, weight, arm).sum(1) for arm in arms], 0)
    return Averages(coefficient, weight * residual, unseen)


def group_means(cases: Cases, group: np.ndarray, scores: np.ndarray, arms: list[int]) -> Averages:
    """The mean effect in each group, by its number."""
    inside = group == np.arange(group.max() + 1)[:, None]
    weight = inside / (inside @ cases.share)[:, None]
    means = (weight * cases.share) @ scores.T
    unseen = np.sum([added_events(cases, weight, arm).sum(1) for arm in arms], 0)
    return Averages(means, weight * (scores[0] - means[:, :1]), unseen)
