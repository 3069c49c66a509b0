"""Whether the arms can be compared: how likely each unit was to get each, and to be observed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.constants import (
    CLUSTERED_EDGE,
    EXTREME_PROPENSITY,
    HOPELESS_SHARE,
    POOR_SHARE,
    RARE_ARM_SHARE,
    RARE_SHARE,
    RARELY_OBSERVED,
)
from torch_brs._support.notes import GRAVE, MINOR, Note
from torch_brs.data.study import Study
from torch_brs.effects.contrasts import Contrast, by_arm
from torch_brs.effects.estimands import Population
from torch_brs.effects.record import Record, per_unit
from torch_brs.effects.scores import tilt_of

_NOT_IN_A_PANEL = "In a panel another estimand does not mend that; compare changes, with BRSDiD."


def unit_weights(record: Record, population: Population) -> np.ndarray:
    """The weights that make each arm resemble the population."""
    tilt = tilt_of(population, record.means, record.units, record.clip)
    return record.weight * per_unit(tilt.weight)[0]


def _propensities(record: Record, arm: int) -> dict[str, Any]:
    """Of two arms, the probability of treatment among its rows. Of more, its own among all rows."""
    several = record.arms.several
    rows = np.ones(len(record.z), bool) if several else record.z == arm
    probability = record.propensity[arm if several else 1, rows]
    people = record.people[rows]
    return {
        "min_propensity": probability.min(),
        "max_propensity": probability.max(),
        "clipped_low": int(people[probability < record.clip].sum()),
        "clipped_high": int(people[probability > 1 - record.clip].sum()),
    }


def _overlap_in(record: Record, population: Population) -> pd.DataFrame:
    weighted = replace(record.sampling, weight=unit_weights(record, population))
    rows = []
    for arm in record.arms.shown:
        inside = record.z == arm
        row: dict[str, Any] = {"n": int(record.people[inside].sum())}
        if not record.observed.all():
            row["with_outcome"] = int(record.people[inside & record.observed].sum())
        row["effective_n"] = weighted.effective_size(inside & record.observed)
        rows.append(row | _propensities(record, arm))
    names = record.arms.shown_labels if record.arms.several else list(record.arms.words)
    return pd.DataFrame(rows, pd.Index(names, name="arm"))


def overlap(record: Record, contrasts: list[Contrast]) -> pd.DataFrame:
    """For each arm: the propensities' span, how many lie beyond the clip, and Kish's size.

    With counts, ``n`` and the clipped are people. With clusters, the effective size is in clusters.
    """
    labels = {contrast.population: contrast.label for contrast in contrasts}
    table = by_arm({label: _overlap_in(record, each) for each, label in labels.items()})
    return table if len(labels) == 1 else table.rename_axis(["population", "arm"])


def _poor_overlap_of_two(study: Study, propensity: np.ndarray, edge: float) -> list[Note]:
    weight = study.sampling.weight
    rarely_control, rarely_treated = propensity < edge
    shares = {
        "ate": np.average(rarely_control | rarely_treated, weights=weight),
        "att": np.average(rarely_control, weights=weight * study.z),
        "atc": np.average(rarely_treated, weights=weight * (1 - study.z)),
    }
    poor = [name for name, share in shares.items() if share > POOR_SHARE]
    if study.columns:  # a question other than the arms', which has no such estimands
        found = Note(
            "poor_overlap",
            GRAVE,
            f"Poor overlap: {shares['ate']:.0%} of the rows have a probability of being "
            f"{study.arms.words[1]} below {edge:.2g} or above {1 - edge:.2g}, so the estimates "
            "lean on extrapolation. Restrict the sample to rows that could be in either arm.",
        )
        return [found] if "ate" in poor else []
    better = [repr(name) for name in (*shares, "ato") if name not in ("ate", *poor)]
    advice = f"Report {' or '.join(better)} instead, or restrict the sample."
    if study.is_panel:
        advice = _NOT_IN_A_PANEL
    elif shares["ate"] > HOPELESS_SHARE and "att" in poor and "atc" in poor:
        advice = "Too few rows are left for any estimand. Look for a covariate that tells the arm."
    message = Note(
        "poor_overlap",
        GRAVE,
        f"Poor overlap: {shares['ate']:.0%} of the rows have a propensity below {edge:.2g} or "
        f"above {1 - edge:.2g}, so {' and '.join(name.upper() for name in poor)} lean on "
        f"extrapolation. {advice}",
    )
    return [message] if poor else []


def _poor_overlap_of_several(study: Study, propensity: np.ndarray, edge: float) -> list[Note]:
    shares = np.average(propensity < edge, 1, study.sampling.weight)
    poor = [study.arms.labels[arm] for arm in study.arms.shown if shares[arm] > POOR_SHARE]
    advice = "Report the effect on those in that arm ('att') or 'ato' instead, or merge arms."
    message = Note(
        "poor_overlap",
        GRAVE,
        f"Poor overlap: up to {shares.max():.0%} of the rows have a propensity below {edge:.2g} "
        f"for {listing(poor)}, so every average effect of or against that leans on extrapolation. "
        + (_NOT_IN_A_PANEL if study.is_panel else advice),
    )
    return [message] if poor else []


def poor_overlap(study: Study, propensity: np.ndarray, clip: float) -> list[Note]:
    """A warning if many rows have an extreme ``propensity``, which is (arm, row)."""
    scale = 2 / len(study.arms)
    # Few clusters raise the clip because the propensities are uncertain, not because they are low.
    clip = clip if study.sampling.cluster is None else min(clip, scale * CLUSTERED_EDGE)
    check = _poor_overlap_of_several if study.arms.several else _poor_overlap_of_two
    edge = min(scale * EXTREME_PROPENSITY, RARE_ARM_SHARE * study.arm_shares.min())
    return check(study, propensity, max(edge, clip))


def _clipped(record: Record) -> list[Note]:
    clipped = int(record.people[(record.propensity < record.clip).any(0)].sum())
    found = f"propensities lie within {record.clip:.2g} of 0 or 1, and are clipped there"
    if record.arms.several:
        found = f"rows have a propensity below {record.clip:.2g} for some arm, which is clipped"
    message = Note(
        "propensities_clipped",
        MINOR,
        f"{clipped:,} of {record.people.sum():,} {found} when divided by. Refit with another clip "
        "to see if it matters.",
    )
    return [message] if clipped else []


def rarely_observed(record: Record) -> list[Note]:
    if record.means.observation is None:
        return []
    least = record.settings["observation clip"]
    edge = max(RARELY_OBSERVED, 1.5 * least)
    probability = per_unit(record.means.observation)[0]
    rare = int(record.people[probability < edge].sum())
    if probability.min() > 1.5 * least and rare <= RARE_SHARE * record.people.sum():
        return []
    message = Note(
        "rarely_observed",
        GRAVE,
        f"{rare:,} of {record.people.sum():,} rows have a probability below {edge:.2g} of "
        f"having an outcome, which is clipped at {least:.2g} when divided by. For rows like them "
        "the estimate leans on extrapolation. Restrict the sample if they are many.",
    )
    return [message]


def overlap_warnings(record: Record, study: Study) -> list[Note]:
    poor = poor_overlap(study, record.propensity, record.clip)
    return poor + _clipped(record) + rarely_observed(record)
