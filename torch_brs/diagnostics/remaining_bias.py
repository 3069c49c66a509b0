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
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.sparse import csr_array
from scipy.special import ndtri
from scipy.stats import rankdata

from torch_brs._support.constants import BIAS_PRIOR_SD, SUSPECTED_Z
from torch_brs._support.devices import CPU
from torch_brs._support.tensors import moments, permutations, quantise
from torch_brs.diagnostics.derivative import bias_terms, corrected_means, moves_of_the_estimand
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.record import Record, per_unit
from torch_brs.effects.scores import Nuisances, residuals, tilt_of
from torch_brs.residuals.search import Covariates, Finding, Halves, Search, by_importance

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


def _as_numbers(covariates: pd.DataFrame) -> Covariates:
    """With a feature for each covariate. A category's levels are evenly spaced."""
    columns = [k.cat.codes if k.dtype == "category" else k for _, k in covariates.items()]
    values = torch.from_numpy(np.stack(columns, 1, dtype=float)[None])
    centre, scale = moments(values)
    is_amount = (values.amin(1) >= 0) & torch.tensor((covariates.dtypes != "category").to_numpy())
    zero = (-centre / scale).squeeze(1).where(is_amount, torch.nan)
    spans = [range(k, k + 1) for k in range(len(columns))]
    return Covariates(quantise(values.sub_(centre).div_(scale), 2.0**-24), spans, zero)


def _search(record: Record, covariates: pd.DataFrame) -> Search:
    numbers = _as_numbers(covariates)
    order = permutations([record.stream("bias")], "search", len(covariates), CPU)
    sampling = record.cluster, record.subsample, record.count
    halves = Halves.of(order, *(None if k is None else torch.tensor(k[None]) for k in sampling))
    fitted = per_unit(record.means.outcome).mean(0) if record.has_nuisances_by_arm else record.y
    return Search(numbers, halves, by_importance(numbers, halves, torch.tensor(fitted[None])))


def _quadratic(search: Search, chosen: np.ndarray, rows: Rows) -> np.ndarray:
    """The constant, the leading covariates' normal scores, their squares and their products."""
    functions = min(rows.people.sum(), 1 / np.sum(rows.weight**2 / rows.people)) / ROWS_PER_FUNCTION
    count = min(MOST_COVARIATES, max(1, int(math.sqrt(2 * functions)) - 1))
    values = search.covariates.values[0].numpy()[np.ix_(chosen, search.ranking[0, :count].numpy())]
    scores = ndtri((rankdata(values, axis=0) - 0.5) / len(values))
    with_constant = np.column_stack([np.ones(len(scores)), scores])
    first, second = np.triu_indices(with_constant.shape[1])
    return with_constant[:, first] * with_constant[:, second]


def _blocks(finding: Finding, weight: np.ndarray) -> csr_array:
    """Their orthonormal indicators."""
    block = finding.block[0].numpy()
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
    # are given the arms. Either leaves no bias, so the larger variance is taken.
    return float(terms[0].sum()), math.sqrt((share * terms**2).sum(1).max())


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


def _moves_of_the_arms(record: Record, direction: int) -> dict[int, float]:
    """By arm, how far one direction of the correction moves its average effect."""
    assert record.directions is not None
    weights = record.residual_weights(EVERYONE) * record.observed
    in_arm = record.z == np.arange(len(record.arms))[:, None]
    shift = np.sum(record.directions[:, direction] * (record.weight - weights * in_arm), 1)
    shift = record.scale * (shift - shift[record.arms.control]) / record.weight.sum()
    return {arm: shift[arm] for arm in record.arms.others}


def _corrections(record: Record) -> dict[str, dict[int, float]]:
    """By arm, the bias that was taken off, and the part of it that no residuals have confirmed."""
    if record.directions is None:
        return {}
    moves = _moves_of_the_arms if record.question.is_of_arm_means else moves_of_the_estimand
    return {
        CORRECTION: {arm: -move for arm, move in moves(record, 0).items()},
        EXTRAPOLATION: {arm: -move / BIAS_PRIOR_SD for arm, move in moves(record, 1).items()},
    }


def bias_checks(record: Record, represented: Represented | None = None) -> pd.DataFrame | None:
    """By arm's number and check: a ``bias`` of the main estimand, its ``se`` and its
    ``covariates``.

    ``None`` if the fit cannot be checked, as its residuals are in sample or its rows few.
    """
    every_row = _rows(record, np.arange(len(record.z)))
    units = every_row.people.sum() if record.cluster is None else every_row.unit.max() + 1
    covariates = record.adjusted_for if represented is None else represented.features
    if not record.out_of_fold or units < FEWEST_UNITS or not covariates.shape[1]:
        return None
    by_arm = _of_the_arms(record) if record.question.is_of_arm_means else bias_terms(record)
    if not by_arm:
        return None
    chosen = np.sort(record.stream("bias").generator().permutation(len(record.z))[:MOST_ROWS])
    some_rows = _rows(record, chosen)
    search = _search(record, covariates)
    dense = {"quadratic": _quadratic(search, chosen, some_rows)}
    if represented is not None and represented.smooth_terms is not None:
        dense["embedding"] = np.insert(represented.smooth_terms[chosen], 0, 1, axis=1)
    dense = {name: orthonormal(each, some_rows.weight) for name, each in dense.items()}
    residual = np.atleast_2d(next(iter(by_arm.values()))[1]).sum(0)
    weighted = torch.tensor(residual[None]), torch.tensor(record.weight[None])
    findings = search(*weighted) | {"all": search.across_all(*weighted)}
    findings.setdefault("pair", findings["covariate"])
    findings = {k: each for k, each in findings.items() if k == "pair" or each.z > SUSPECTED_Z}
    spans = dict(zip(covariates.columns, search.covariates.spans))
    corrections = _corrections(record)
    found = {}
    for arm, terms in by_arm.items():
        for name, moves in corrections.items():
            found[arm, name] = moves[arm], np.nan, ""
        for name, basis in dense.items():
            imbalance, residual = (each[..., chosen] for each in terms)
            found[arm, name] = *second_order(basis, imbalance, residual, some_rows), ""
        for name, finding in findings.items():
            bias = second_order(_blocks(finding, every_row.weight), *terms, every_row)
            found[arm, name] = *bias, finding.support.described(spans)[0]
    index = pd.MultiIndex.from_tuples(list(found), names=["arm", "check"])
    return pd.DataFrame(list(found.values()), index, ["bias", "se", "covariates"])
