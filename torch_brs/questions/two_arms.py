"""The propensity and the inverse weights of a curve question about two arms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_brs._support.notes import GRAVE, MINOR, Note
from torch_brs.data.arms import TWO_ARMS
from torch_brs.data.limits import MIN_ARM
from torch_brs.diagnostics.overlap import CLUSTERED_EDGE, EXTREME, POOR_SHARE
from torch_brs.effects.curves import Predicted, Regression, Rows
from torch_brs.effects.estimands import Undefined

#: The settings of the feature "treated".
BOTH_ARMS = ({"treated": 0}, {"treated": 1})


def propensity_regression(rows: Rows) -> dict[str, Regression]:
    """None is needed in an experiment."""
    if "known propensity" in rows.columns:
        return {}
    return {"propensity": Regression(rows["treated"], "propensity")}


def with_propensity(rows: Rows, learned: Mapping[str, Predicted], notes: list[Note]) -> Rows:
    if "propensity" not in learned:
        return rows.with_({"propensity": rows["known propensity"]})
    if rows.has_covariates and not learned["propensity"].is_learned:
        text = (
            "An arm is too small for the propensity to be learned, so the estimates are not "
            "doubly robust. Treat them as a rough guide, or collect more."
        )
        notes.append(Note("not_doubly_robust", GRAVE, text))
    return rows.with_({"propensity": learned["propensity"].values[0]})


def _clip(rows: Rows) -> float:
    return 0.0 if "known propensity" in rows.columns or not rows.has_covariates else rows.clip


def inverse_weights(rows: Rows, arm: int) -> np.ndarray:
    """[in the arm] / P(the arm | x), scaled to a mean of 1."""
    inside = rows["treated"] == arm
    if (size := rows.sampling.size(inside)) < MIN_ARM:
        raise Undefined(
            f"It has {size} {TWO_ARMS[arm]} {rows.sampling.unit}, and each arm needs {MIN_ARM}."
        )
    probability = rows["propensity"] if arm else 1 - rows["propensity"]
    weight = inside / np.maximum(probability, max(_clip(rows), 1e-12))
    return weight / rows.mean(weight)


def effective_size(rows: Rows, arm: int) -> float:
    """Kish's, after weighting."""
    weighted = replace(rows.sampling, weight=rows.weight * inverse_weights(rows, arm))
    return weighted.effective_size(rows["treated"] == arm)


def overlap_of_arms(rows: Rows) -> pd.DataFrame:
    found = [
        {
            "n": int(rows.people[rows["treated"] == arm].sum()),
            "effective_n": effective_size(rows, arm),
            "min_propensity": rows["propensity"][rows["treated"] == arm].min(),
            "max_propensity": rows["propensity"][rows["treated"] == arm].max(),
        }
        for arm in (0, 1)
    ]
    return pd.DataFrame(found, pd.Index(TWO_ARMS, name="arm"))


def overlap_warnings(rows: Rows) -> list[Note]:
    if not (clip := _clip(rows)):
        return []
    rarer = np.minimum(rows["propensity"], 1 - rows["propensity"])
    edge = max(EXTREME, min(clip, CLUSTERED_EDGE))
    notes = []
    if (share := rows.mean(rarer < edge)) > POOR_SHARE:
        text = (
            f"Poor overlap: {share:.0%} of the rows have a propensity below {edge:.2g} or above "
            f"{1 - edge:.2g}, so the estimates lean on extrapolation. Restrict the sample to rows "
            "that could be in either arm."
        )
        notes.append(Note("poor_overlap", GRAVE, text))
    if clipped := rows.people[rarer < clip].sum():
        text = (
            f"{clipped:,.0f} of {rows.people.sum():,.0f} propensities lie within {clip:.2g} of 0 "
            "or 1, and are clipped there when divided by. Refit with another clip to see if it "
            "matters."
        )
        notes.append(Note("propensities_clipped", MINOR, text))
    return notes
