"""Whether the arms can be compared: overlap, and balance after weighting."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from torch_brs._support.checks import one_of
from torch_brs.effects.record import Record

WEIGHTED = ("ate", "att", "atc", "ato")
#: Overlap is poor when more than this share of the rows has a propensity this near 0 or 1.
POOR_SHARE = 0.1
EXTREME = 0.02
CLUSTERED_EDGE = 0.05


def unit_weights(record: Record, estimand: str) -> np.ndarray:
    """The weights that make each arm resemble the estimand's population."""
    one_of("The estimand", estimand, WEIGHTED)
    chance = record.means[2]
    z = record.z
    own = np.where(z == 1, chance, 1 - chance)
    other = np.where(z == 1, 1 - chance, chance)
    odds = other / own.clip(record.clip)
    weights = {
        "ate": 1 / own.clip(record.clip),
        "att": np.where(z == 1, 1, odds),
        "atc": np.where(z == 1, odds, 1),
        "ato": other,
    }
    return record.weight * weights[estimand]


def overlap(record: Record, estimand: str) -> pd.DataFrame:
    """For each arm: its propensities' span, how many lie beyond the clip, and Kish's size.

    With counts, ``n`` and the clipped are people. With clusters, the effective size is in clusters.
    """
    weighted = replace(record.sampling, weight=unit_weights(record, estimand))
    rows = {}
    for arm, name in enumerate(("control", "treated")):
        inside = record.z == arm
        chance = record.means[2][inside]
        people = record.people[inside]
        rows[name] = {
            "n": int(people.sum()),
            "effective_n": weighted.effective_size(inside),
            "min_propensity": chance.min(),
            "max_propensity": chance.max(),
            "clipped_low": int(people[chance < record.clip].sum()),
            "clipped_high": int(people[chance > 1 - record.clip].sum()),
        }
    return pd.DataFrame(rows.values(), pd.Index(rows, name="arm"))


def overlap_warnings(record: Record) -> list[str]:
    # Few clusters raise the clip because the propensities are uncertain, not because they are low.
    clip = record.clip if record.cluster is None else min(record.clip, CLUSTERED_EDGE)
    chance = record.means[2]
    edge = max(EXTREME, clip)
    low = chance < edge
    high = chance > 1 - edge
    notes = []
    shares = {
        "ate": np.average(low | high, weights=record.weight),
        "att": np.average(high, weights=record.weight * record.z),
        "atc": np.average(low, weights=record.weight * (1 - record.z)),
    }
    if poor := [name for name, share in shares.items() if share > POOR_SHARE]:
        better = [repr(name) for name in ("att", "atc", "ato") if name not in poor]
        notes.append(
            f"Poor overlap: {shares['ate']:.0%} of the rows have a propensity below {edge:.2g} or "
            f"above {1 - edge:.2g}, so {' and '.join(name.upper() for name in poor)} lean on "
            f"extrapolation. Report {' or '.join(better)} instead, or restrict the sample."
        )
    if clipped := int(record.people[(chance < record.clip) | (chance > 1 - record.clip)].sum()):
        notes.append(
            f"{clipped:,} of {record.people.sum():,} propensities lie within {record.clip:.2g} of "
            "0 or 1, and are clipped there when divided by. Refit with another clip to see if it "
            "matters."
        )
    return notes


def balance(record: Record, estimand: str) -> pd.DataFrame:
    """Standardised mean differences, treated minus control, before and after weighting."""
    features = pd.get_dummies(record.covariates, prefix_sep="=", dtype=float)
    values = features.to_numpy(float)
    arms = (record.z == 1, record.z == 0)
    values = values - values[0]

    def variance(arm: np.ndarray) -> np.ndarray:
        deviation = values[arm] - np.average(values[arm], 0, record.weight[arm])
        return np.average(deviation**2, 0, record.weight[arm])

    spread = np.sqrt(sum(map(variance, arms)) / 2)

    def difference(weight: np.ndarray) -> np.ndarray:
        treated, control = (np.average(values[arm], 0, weight[arm]) for arm in arms)
        return (treated - control) / np.where(spread > 0, spread, 1.0)

    columns = {
        "before": difference(record.weight),
        "after": difference(unit_weights(record, estimand)),
    }
    return pd.DataFrame(columns, features.columns.rename("covariate"))
