"""Checks of the bias that the learners' errors leave in the main estimand.

That bias is the mean of a·h, where h is the error in μ and a is the difference of the two arms'
inverse weights, or for another question the estimate's derivative in μ. The residuals e are h plus
noise. So projecting a and e on one basis, and leaving out each row's product with itself, estimates
the part of the bias that the basis spans, whatever its sign. This is the second-order influence
function of Liu, Mukherjee and Robins (2020). The bases are what the search of the residuals still
finds, and the quadratic functions.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtri
from scipy.stats import rankdata

from torch_brs._support.constants import BIAS_PRIOR_SD
from torch_brs.diagnostics.derivative import bias_terms, corrected_means, moves_of_the_estimand
from torch_brs.diagnostics.leftovers import Leftovers, Searched, search_again
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.record import Record
from torch_brs.effects.scores import Nuisances, residuals, tilt_of

#: The quadratic basis uses at most so many random rows, and the covariates that μ varies with most.
MOST_ROWS = 8000
MOST_COVARIATES = 24
#: A basis has at least so many rows for each of its functions.
ROWS_PER_FUNCTION = 4
#: With fewer independent rows or clusters, a z-score is far from normal.
FEWEST_UNITS = 50
#: A function of a basis is left out if its mean square is this share of the largest.
NEGLIGIBLE = 1e-8
CORRECTION, EXTRAPOLATION = "correction", "extrapolation"


class Rows(NamedTuple):
    weight: np.ndarray  #: they add up to 1
    people: np.ndarray
    unit: np.ndarray  #: the cluster, or else the row, numbered from 0


class Represented(NamedTuple):
    """The rows of a fit whose learners work on a representation."""

    features: pd.DataFrame
    smooth_terms: np.ndarray | None  #: of its embeddings, found without any response


def _quadratic(ranked: np.ndarray, rows: Rows) -> np.ndarray:
    """The constant, the leading covariates' normal scores, their squares and their products."""
    functions = min(rows.people.sum(), 1 / np.sum(rows.weight**2 / rows.people)) / ROWS_PER_FUNCTION
    values = ranked[:, : max(1, int(math.sqrt(2 * functions)) - 1)]
    scores = ndtri((rankdata(values, axis=0) - 0.5) / len(values))
    with_constant = np.column_stack([np.ones(len(scores)), scores])
    first, second = np.triu_indices(with_constant.shape[1])
    return with_constant[:, first] * with_constant[:, second]


def _blocks(block: np.ndarray, weight: np.ndarray) -> csr_array:
    """Their orthonormal indicators."""
    height = 1 / np.sqrt(np.bincount(block, weight).clip(1e-300))
    return csr_array((height[block], (np.arange(len(block)), block)))


def orthonormal(basis: np.ndarray, weight: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(basis.T @ (weight[:, None] * basis))
    kept = values > NEGLIGIBLE * values.max()
    return basis @ (vectors[:, kept] / np.sqrt(values[kept]))


def second_order(
    basis: np.ndarray | csr_array, imbalance: np.ndarray, residual: np.ndarray, rows: Rows
) -> tuple[float, float]:
    """The mean of ``imbalance``·h within an orthonormal ``basis``, and its standard error.

    Only products between different people, or different clusters, count. Several regressions'
    terms may lie along a first dimension, and are added up.
    """
    places = rows.unit, np.arange(len(rows.unit))
    # Of the people whom a row stands for, each has this share of its sums.
    share = (
        np.ones(rows.unit.max() + 1) if rows.unit.max() + 1 < len(rows.unit) else 1 / rows.people
    )
    terms = np.zeros((2, len(share)))
    for pair in zip(np.atleast_2d(imbalance), np.atleast_2d(residual)):
        u, v = (csr_array((rows.weight * each, places)) @ basis for each in pair)
        terms += np.stack([u @ v.sum(0), v @ u.sum(0)]) - share * (u * v).sum(1)
    # If π is right, the first terms are independent given the residuals. If μ is right, the second
    # are given the arms. Either leaves no bias, so the larger variance is taken. Once a field has
    # made neighbours' terms depend on each other, that of their sum may be larger still.
    candidates = np.vstack([terms, terms.sum(0) / math.sqrt(2)])
    return float(terms[0].sum()), math.sqrt((share * candidates**2).sum(1).max())


def _rows(record: Record, chosen: np.ndarray) -> Rows:
    unit = chosen if record.cluster is None else record.cluster[chosen]
    weight = record.weight[chosen] / record.weight[chosen].sum()
    return Rows(weight, record.people[chosen], np.unique(unit, return_inverse=True)[1])


def _of_the_arms(record: Record) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """By arm, the terms of its average effect."""
    corrected = Nuisances.of(corrected_means(record))
    residual = record.scale * residuals(corrected, record.units).flatten().numpy()
    inverse = tilt_of(EVERYONE, record.means, record.units, record.clip).weight.flatten().numpy()
    # What a whole arm shares is an effect, and no confounder.
    weight = record.weight * inverse
    shared = np.bincount(record.z, weight * residual) / np.bincount(record.z, weight)
    residual = residual - shared[record.z]
    control = inverse * (record.z == record.arms.control)
    return {arm: (inverse * (record.z == arm) - control, residual) for arm in record.arms.others}


def _moves_of_the_arms(record: Record) -> dict[int, np.ndarray]:
    """By arm, how far the correction's first two directions move its average effect."""
    assert record.directions is not None
    weights = record.residual_weights(EVERYONE) * record.observed
    in_arm = record.z == np.arange(len(record.arms))[:, None]
    shift = np.einsum("adi,ai->ad", record.directions[:, :2], record.weight - weights * in_arm)
    shift = record.scale * (shift - shift[record.arms.control]) / record.weight.sum()
    return {arm: shift[arm] for arm in record.arms.others}


def _corrections(record: Record) -> dict[str, dict[int, float]]:
    """By arm, the bias that was taken off, and the part of it that no residuals have confirmed."""
    if "relative error" in record.settings:  # in rounds, all of it is an extrapolation
        contrast = record.main_contrasts[0]
        bias = record.uncorrected_estimate(contrast) - record.effect(contrast).mean
        return {CORRECTION: {1: bias}, EXTRAPOLATION: {1: bias}}
    if record.directions is None:
        return {}
    by_arm = _moves_of_the_arms if record.question.is_of_arm_means else moves_of_the_estimand
    moves = by_arm(record).items()
    return {
        CORRECTION: {arm: -move[0] for arm, move in moves},
        EXTRAPOLATION: {arm: -move[1] / BIAS_PRIOR_SD for arm, move in moves},
    }


class Checkable(NamedTuple):
    record: Record
    represented: Represented | None
    rows: Rows
    by_arm: dict[int, tuple[np.ndarray, np.ndarray]]  #: the imbalances and the residuals

    @classmethod
    def of(cls, record: Record, represented: Represented | None) -> Checkable | None:
        """``None`` if the fit cannot be checked, as its residuals are in sample or its rows few."""
        own = cls(record, represented, _rows(record, np.arange(len(record.z))), {})
        units = own.rows.people.sum() if record.cluster is None else own.rows.unit.max() + 1
        if not record.out_of_fold or units < FEWEST_UNITS or not own.covariates.shape[1]:
            return None
        by_arm = _of_the_arms(record) if record.question.is_of_arm_means else bias_terms(record)
        return own._replace(by_arm=by_arm) if by_arm else None

    @property
    def covariates(self) -> pd.DataFrame:
        return self.record.adjusted_for if self.represented is None else self.represented.features

    @property
    def searched(self) -> Searched:
        residual = np.atleast_2d(next(iter(self.by_arm.values()))[1]).sum(0)
        return Searched(self.record, self.covariates, residual)

    def table(self, leftovers: Leftovers) -> pd.DataFrame:
        """By arm's number and check: the main estimand's ``bias``, ``se`` and ``covariates``."""
        record = self.record
        chosen = np.sort(record.stream("bias").generator().permutation(len(record.z))[:MOST_ROWS])
        some = _rows(record, chosen)
        ranked = leftovers.values[np.ix_(chosen, leftovers.ranking[:MOST_COVARIATES])]
        dense = {"quadratic": _quadratic(ranked, some)}
        if self.represented is not None and self.represented.smooth_terms is not None:
            dense["embedding"] = np.insert(self.represented.smooth_terms[chosen], 0, 1, axis=1)
        dense = {name: orthonormal(each, some.weight) for name, each in dense.items()}
        corrections = _corrections(record)
        found = {}
        for arm, terms in self.by_arm.items():
            for name, moves in corrections.items():
                found[arm, name] = moves[arm], np.nan, ""
            for name, basis in dense.items():
                imbalance, residual = (each[..., chosen] for each in terms)
                found[arm, name] = *second_order(basis, imbalance, residual, some), ""
            for name, (block, names) in leftovers.by_kind.items():
                basis = _blocks(block, self.rows.weight)
                found[arm, name] = *second_order(basis, *terms, self.rows), names
        index = pd.MultiIndex.from_tuples(list(found), names=["arm", "check"])
        return pd.DataFrame(list(found.values()), index, ["bias", "se", "covariates"])


def bias_checks(
    records: Sequence[Record], represented: Iterable[Represented | None]
) -> list[pd.DataFrame | None]:
    """Data sets of one shape are searched together."""
    checkable = list(map(Checkable.of, records, represented))
    leftovers = iter(search_again([each.searched for each in checkable if each]))
    return [None if each is None else each.table(next(leftovers)) for each in checkable]
