"""Checks of the bias that the learners' errors leave in the main estimand.

That bias is the mean of a·h, where h is the error in μ and a is the difference of the two arms'
inverse weights, or for another question the estimate's derivative in μ. The residuals e are h plus
noise. So projecting a and e on one basis, and leaving out each row's product with itself, estimates
the part of the bias that the basis spans, whatever its sign. This is the second-order influence
function of Liu, Mukherjee and Robins (2020).
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtri

from torch_brs.diagnostics.derivative import bias_terms
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.record import Record, per_unit
from torch_brs.effects.scores import residuals, tilt_of

#: The checks use at most so many random rows, and the covariates that μ varies with most.
MOST_ROWS = 8000
MOST_COVARIATES = 24
MOST_BINS = 12
#: A basis has at least so many rows for each of its functions.
ROWS_PER_FUNCTION = 4
#: With fewer independent rows or clusters, a z-score is far from normal.
FEWEST_UNITS = 50
#: A function of a basis is left out if its mean square is this share of the largest.
NEGLIGIBLE = 1e-8
CORRECTION = "correction"


class Rows(NamedTuple):
    weight: np.ndarray  #: they add up to 1
    people: np.ndarray
    unit: np.ndarray  #: the cluster, or else the row, numbered from 0


class Represented(NamedTuple):
    """The rows of a fit whose learners work on a representation."""

    features: pd.DataFrame
    smooth_terms: np.ndarray | None  #: of its embeddings, found without any response


def _ranks(column: pd.Series) -> np.ndarray:
    """Mid-ranks between 0 and 1. A category's levels are evenly spaced."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return (column.cat.codes.to_numpy() + 0.5) / len(column.cat.categories)
    return (column.rank().to_numpy() - 0.5) / len(column)


def _bins(ranks: np.ndarray, count: int) -> np.ndarray:
    distinct, code = np.unique(ranks, return_inverse=True)
    return code if len(distinct) <= count else (ranks * count).astype(int)


def _explained(cell: np.ndarray, values: np.ndarray, weight: np.ndarray) -> float:
    """The weighted sum of squares between the cells, less what noise would give."""
    total, noise, size = (
        np.bincount(cell, each) for each in (weight * values, (weight * values) ** 2, weight)
    )
    return float(np.sum((total**2 - noise) / size.clip(1e-300)))


def _quadratic(scores: np.ndarray) -> np.ndarray:
    """The constant, the normal ``scores``, their squares and their products."""
    with_constant = np.column_stack([np.ones(len(scores)), scores])
    first, second = np.triu_indices(with_constant.shape[1])
    return with_constant[:, first] * with_constant[:, second]


def _worst_pair(bins: list[np.ndarray], residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Orthonormal indicators of the cells of the table in which the residuals vary most."""
    tables = [a * MOST_BINS + b for a, b in combinations(bins, 2)] or bins
    cell = max(tables, key=lambda each: _explained(each, residual, weight))
    size = np.bincount(cell, weight)
    filled = np.flatnonzero(size > NEGLIGIBLE * size.max())
    return (cell[:, None] == filled) / np.sqrt(size[filled])


def orthonormal(basis: np.ndarray, weight: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(basis.T @ (weight[:, None] * basis))
    kept = values > NEGLIGIBLE * values.max()
    return basis @ (vectors[:, kept] / np.sqrt(values[kept]))


def second_order(
    basis: np.ndarray, imbalance: np.ndarray, residual: np.ndarray, rows: Rows
) -> tuple[float, float]:
    """The mean of ``imbalance``·h within an orthonormal ``basis``, and its standard error.

    Only products between different people, or different clusters, count. Several regressions'
    terms may lie along a first dimension, and are added up.
    """
    places = rows.unit, np.arange(len(basis))
    # Of the people whom a row stands for, each has this share of its sums.
    share = np.ones(rows.unit.max() + 1) if rows.unit.max() + 1 < len(basis) else 1 / rows.people
    terms = np.zeros((2, len(share)))
    for pair in zip(np.atleast_2d(imbalance), np.atleast_2d(residual)):
        u, v = (csr_array((rows.weight * each, places)) @ basis for each in pair)
        terms += np.stack([u @ v.sum(0), v @ u.sum(0)]) - share * np.einsum("ij,ij->i", u, v)
    # If π is right, the first terms are independent given the residuals. If μ is right, the second
    # are given the arms. Either leaves no bias, so the larger variance is taken.
    return float(terms[0].sum()), math.sqrt((share * terms**2).sum(1).max())


def _bases(
    covariates: pd.DataFrame, fitted: np.ndarray, residual: np.ndarray, rows: Rows
) -> dict[str, np.ndarray]:
    functions = min(rows.people.sum(), 1 / np.sum(rows.weight**2 / rows.people)) / ROWS_PER_FUNCTION
    side = int(np.clip(math.sqrt(functions), 2, MOST_BINS))
    ranks = [_ranks(column) for _, column in covariates.items()]
    bins = [_bins(each, side) for each in ranks]
    centred = fitted - rows.weight @ fitted
    order = np.argsort([-_explained(each, centred, rows.weight) for each in bins], kind="stable")
    order = order[: min(MOST_COVARIATES, max(1, int(math.sqrt(2 * functions)) - 1))]
    scores = ndtri(np.column_stack([ranks[k] for k in order]))
    return {
        "quadratic": orthonormal(_quadratic(scores), rows.weight),
        "pair": _worst_pair([bins[k] for k in order], residual, rows.weight),
    }


def _some_rows(record: Record) -> tuple[np.ndarray, Rows]:
    chosen = np.sort(record.stream("bias").generator().permutation(len(record.z))[:MOST_ROWS])
    unit = chosen if record.cluster is None else record.cluster[chosen]
    weight = record.weight[chosen] / record.weight[chosen].sum()
    return chosen, Rows(weight, record.people[chosen], np.unique(unit, return_inverse=True)[1])


def _of_the_arms(record: Record) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """By arm, the terms of its average effect."""
    residual = record.scale * residuals(record.means, record.units).flatten().numpy()
    inverse = tilt_of(EVERYONE, record.means, record.units, record.clip).weight.flatten().numpy()
    control = inverse * (record.z == record.arms.control)
    return {arm: (inverse * (record.z == arm) - control, residual) for arm in record.arms.others}


def _correction(record: Record, arm: int) -> float:
    assert record.directions is not None
    weights = record.residual_weights(EVERYONE) * record.observed
    in_arm = record.z == np.arange(len(record.arms))[:, None]
    shift = np.sum(record.directions[:, 0] * (record.weight - weights * in_arm), 1)
    return record.scale * (shift[record.arms.control] - shift[arm]) / record.weight.sum()


def bias_checks(record: Record, represented: Represented | None = None) -> pd.DataFrame | None:
    """By arm's number and check, the ``bias`` of the uncorrected main estimand and its ``se``.

    ``None`` if the fit cannot be checked, as its residuals are in sample or its rows few.
    """
    chosen, rows = _some_rows(record)
    units = rows.people.sum() if record.cluster is None else rows.unit.max() + 1
    covariates = record.adjusted_for if represented is None else represented.features
    if not record.out_of_fold or units < FEWEST_UNITS or not covariates.shape[1]:
        return None
    by_arm = _of_the_arms(record) if record.question.is_correctable else bias_terms(record)
    if not by_arm:
        return None
    residual = np.atleast_2d(next(iter(by_arm.values()))[1])[:, chosen].sum(0)
    fitted = per_unit(record.means.outcome).mean(0) if record.has_nuisances_by_arm else record.y
    bases = _bases(covariates.iloc[chosen], fitted[chosen], residual, rows)
    if represented is not None and represented.smooth_terms is not None:
        terms = represented.smooth_terms[chosen]
        bases["embedding"] = orthonormal(np.insert(terms, 0, 1, axis=1), rows.weight)
    found = {}
    for arm, (imbalance, residual) in by_arm.items():
        if record.directions is not None:
            found[arm, CORRECTION] = _correction(record, arm), np.nan
        for name, basis in bases.items():
            found[arm, name] = second_order(
                basis, imbalance[..., chosen], residual[..., chosen], rows
            )
    index = pd.MultiIndex.from_tuples(list(found), names=["arm", "check"])
    return pd.DataFrame(list(found.values()), index, ["bias", "se"])
