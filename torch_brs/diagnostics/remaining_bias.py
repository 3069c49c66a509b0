"""Checks of the bias that the learners' errors leave in the main estimand.

That bias is the mean of a·h, where h is the error in μ and a is the difference of the two arms'
inverse weights, or for another question the estimate's derivative in μ.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_brs._support.constants import BIAS_PRIOR_SD
from torch_brs.diagnostics.derivative import bias_terms, corrected_means, moves_of_the_estimand
from torch_brs.diagnostics.leftovers import Finished, Leftover, leftovers
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.record import Record
from torch_brs.effects.scores import Nuisances, residuals, tilt_of

#: With fewer independent rows or clusters, a z-score is far from normal.
FEWEST_UNITS = 50
CORRECTION, EXTRAPOLATION = "correction", "extrapolation"


class Represented(NamedTuple):
    """The rows of a fit whose learners work on a representation."""

    features: pd.DataFrame
    smooth_terms: np.ndarray | None  #: of its embeddings, found without any response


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
        biases = {
            each.arm: record.uncorrected_estimate(each) - record.effect(each).mean
            for each in record.main_contrasts
        }
        return {CORRECTION: biases, EXTRAPOLATION: biases}
    if record.directions is None:
        return {}
    by_arm = _moves_of_the_arms if record.question.is_of_arm_means else moves_of_the_estimand
    moves = by_arm(record).items()
    return {
        CORRECTION: {arm: -move[0] for arm, move in moves},
        EXTRAPOLATION: {arm: -move[1] / BIAS_PRIOR_SD for arm, move in moves},
    }


def _finished(record: Record, represented: Represented | None) -> Finished | None:
    """``None`` if the fit cannot be checked, as its residuals are in sample or its rows few."""
    covariates, smooth_terms = represented or (record.adjusted_for, None)
    units = record.people.sum() if record.cluster is None else record.cluster.max() + 1
    if not record.out_of_fold or units < FEWEST_UNITS or not covariates.shape[1]:
        return None
    by_arm = _of_the_arms(record) if record.question.is_of_arm_means else bias_terms(record)
    terms = np.array([list(map(np.atleast_2d, each)) for each in by_arm.values()])
    return Finished(record, covariates, smooth_terms, terms) if by_arm else None


@lru_cache(64)
def _index(keys: tuple[tuple[int, str], ...]) -> pd.MultiIndex:
    """It takes longer to make than all else of a study's table."""
    return pd.MultiIndex.from_tuples(keys, names=["arm", "check"])


def _table(record: Record, found: dict[str, Leftover]) -> pd.DataFrame:
    """By arm's number and check: the main estimand's ``bias``, ``se`` and ``covariates``."""
    corrections = _corrections(record)
    rows: dict[tuple[int, str], tuple[float | str, ...]] = {}
    for place, arm in enumerate(record.arms.others):
        rows |= {(arm, name): (moves[arm], np.nan, "") for name, moves in corrections.items()}
        rows |= {(arm, name): (*each.bias[place], each.covariates) for name, each in found.items()}
    columns = dict(zip(("bias", "se", "covariates"), map(list, zip(*rows.values()))))
    return pd.DataFrame(columns, _index(tuple(rows)).view())


def bias_checks(
    records: Sequence[Record], represented: Iterable[Represented | None]
) -> list[pd.DataFrame | None]:
    """Data sets of one shape are checked together, on the device that fitted them."""
    alike: dict[Hashable, dict[int, Finished]] = defaultdict(dict)
    for number, fit in enumerate(map(_finished, records, represented)):
        if fit is not None:
            alike[fit.shape][number] = fit
    device = torch.device(records[0].settings["device"])
    found: dict[int, dict[str, Leftover]] = {}
    for fits in alike.values():
        found |= zip(fits, leftovers(list(fits.values()), device))
    return [_table(each, found[k]) if k in found else None for k, each in enumerate(records)]
