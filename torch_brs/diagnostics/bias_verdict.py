"""What the checks of ``remaining_bias`` mean for a fit, as a table, a sentence and warnings."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torch_brs._support.constants import (
    LARGE_CORRECTION,
    LARGE_EXTRAPOLATION,
    MATERIAL_SDS,
    MOST_FOUND,
    SIGNIFICANT_Z,
)
from torch_brs._support.notes import GRAVE, Note
from torch_brs.data.arms import Label
from torch_brs.diagnostics.remaining_bias import CORRECTION, EXTRAPOLATION
from torch_brs.effects.record import Record

REMEDY = (
    "More rows would help, and so would fewer covariates, a field that you know of in "
    "fields=[...], or a learner that suits the data. bias_check() has the details."
)


def _by_arm(record: Record) -> Iterator[tuple[Label, np.ndarray, dict[str, np.ndarray]]]:
    """Its label, its checks, and their numbers. pandas would be too slow for a study."""
    table = record.bias_checks
    assert table is not None
    arms, checks = (table.index.get_level_values(k).to_numpy() for k in range(2))
    has_ended = len(record.settings.get("fields", ())) < MOST_FOUND
    for contrast in record.main_contrasts:
        own = arms == contrast.arm
        bias, se = (table[name].to_numpy(float)[own] for name in ("bias", "se"))
        z = np.divide(bias, se, out=np.zeros_like(bias), where=se != 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            in_sds = bias / record.effect(contrast).sd
        found = (np.abs(z) > SIGNIFICANT_Z) & (np.abs(in_sds) > MATERIAL_SDS * has_ended)
        assumed, limit = EXTRAPOLATION, LARGE_EXTRAPOLATION
        if EXTRAPOLATION not in checks:
            assumed, limit = CORRECTION, LARGE_CORRECTION
        large = (checks[own] == assumed) & (np.abs(in_sds) > limit)
        columns = {"bias": bias, "se": se, "z": z, "in_sds": in_sds, "doubtful": found | large}
        if "covariates" in table:
            columns["covariates"] = table["covariates"].to_numpy()[own]
        yield contrast.label, checks[own], columns


def verdicts(record: Record) -> pd.DataFrame:
    """By arm's label and check."""
    if record.bias_checks is None:
        raise ValueError(
            "This result has no check of its bias. Its propensity is known or it has no "
            "covariates, so it needs none, or its learners were fitted in sample, or it has "
            "under 50 rows or clusters, or it was saved before the check existed."
        )
    tables = {
        label: pd.DataFrame(columns, checks).rename_axis("check")
        for label, checks, columns in _by_arm(record)
    }
    return pd.concat(tables, names=["arm"])


def largest_z(record: Record) -> pd.Series:
    """By arm's label, the z-score that is farthest from 0."""
    z = verdicts(record).z.dropna()
    return z.groupby(level="arm", sort=False).agg(lambda each: max(each, key=abs))


def bias_sentences(record: Record) -> list[str]:
    fields = "; ".join(dict.fromkeys(record.settings.get("fields", ())))
    found = [f"The synthesis has fine fields along {fields}."] * bool(fields)
    if record.bias_checks is None:
        return found
    if verdicts(record).doubtful.any():
        return [*found, "The check of the learners' bias FAILED, so do not trust these intervals."]
    return [*found, "The check of the learners' bias passed. It cannot see every bias."]


def bias_warnings(record: Record) -> list[Note]:
    if record.bias_checks is None:
        return []
    notes = []
    for arm, checks, columns in _by_arm(record):
        if not columns["doubtful"].any():
            continue
        worst = np.argmax(np.where(columns["doubtful"], np.abs(columns["in_sds"]), 0))
        check, bias, se = checks[worst], columns["bias"][worst], columns["se"][worst]
        effect = f"the effect of {arm}" if record.arms.several else "the effect"
        names = columns["covariates"][worst] if "covariates" in columns else ""
        evidence = (
            f"The correction for that moved {effect} by {-bias:.2g}, on an untested assumption"
            if check in (CORRECTION, EXTRAPOLATION)
            else f"The residuals{f' along {names}' if names else ''} show a bias of about "
            f"{bias:.2g} ± {se:.1g} in {effect}"
        )
        text = (
            f"The learners have not removed the confounding. {evidence}, so the interval cannot "
            f"be trusted. {REMEDY}"
        )
        notes.append(Note("confounding_left", GRAVE, text))
    return notes
