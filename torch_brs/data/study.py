"""One validated, encoded data set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torch_brs.checks import one_of
from torch_brs.data.columns import as_binary, as_labels, as_numbers, holds_numbers, is_yes_no
from torch_brs.data.encoder import Encoder, report_gaps, typed
from torch_brs.data.frames import align, as_frame, require_columns
from torch_brs.data.limits import MIN_ARM
from torch_brs.data.screening import screen


@dataclass(frozen=True)
class Study:
    frame: pd.DataFrame  #: the covariates with gaps filled, on the user's index
    values: np.ndarray  #: (row, feature), standardised
    encoder: Encoder
    y: np.ndarray
    z: np.ndarray
    family: str
    weight: np.ndarray  #: with mean 1
    cluster: np.ndarray | None  #: numbered from 0
    kept: pd.Series  #: for each of the user's rows, whether it is here
    given: list[str]  #: the covariates as the user gave them, with any that were left out
    names: dict[str, str]  #: of the outcome, the treatment and the two arms
    notes: list[str]


def _describe(role: str, values: pd.Series) -> str:
    return f"The {role}" if values.name is None else f"The {role} {values.name!r}"


def _outcome(values: pd.Series, family: str, event: Any) -> tuple[np.ndarray, str]:
    name = _describe("outcome", values)
    if values.nunique() < 2:
        raise ValueError(f"{name} is constant or empty, so it has no effect to find. Check it.")
    if family == "auto":
        labels = as_labels(values) if values.nunique() <= 8 else None
        binary = labels is not None and (
            is_yes_no(labels) or (len(labels.cat.categories) == 2 and not holds_numbers(values))
        )
        family = "bernoulli" if binary or event is not None else "gaussian"
    if family == "bernoulli":
        return as_binary(name, values, event, "event")[0], family
    return as_numbers(name, values), family


def _complete_rows(y: np.ndarray, z: np.ndarray, strict: bool, notes: list[str]) -> np.ndarray:
    for role, values in (("outcome", y), ("treatment", z)):
        if count := int(np.isnan(values).sum()):
            found = f"{count:,} {'row has' if count == 1 else 'rows have'} no {role}"
            if strict:
                raise ValueError(
                    f"{found}. Remove them, or use missing='impute' to leave them out."
                )
            notes.append(
                f"{found} and {'was' if count == 1 else 'were'} left out. The estimate describes "
                "the other rows; missing='error' refuses gaps."
            )
    return ~np.isnan(y) & ~np.isnan(z)


def _weights(values: pd.Series | None, rows: int) -> np.ndarray:
    if values is None:
        return np.ones(rows)
    weight = as_numbers("sample_weight", values)
    if not (weight >= 0).all() or not weight.any():
        raise ValueError("sample_weight has gaps or negative values, or is all zero. Correct it.")
    return weight / weight.mean()


def _clusters(values: pd.Series | None) -> np.ndarray | None:
    if values is None:
        return None
    labels = as_labels(values)
    if gaps := int(labels.isna().sum()):
        raise ValueError(f"{gaps:,} rows have no cluster. Give each row one, its own if need be.")
    return pd.factorize(labels)[0]


def _check_arms(
    z: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None, notes: list[str]
) -> None:
    for arm, name in enumerate(("control", "treated")):
        inside = (z == arm) & (weight > 0)
        count = int(inside.sum()) if cluster is None else len(np.unique(cluster[inside]))
        found = f"The {name} arm has only {count} {'rows' if cluster is None else 'clusters'}"
        if count < MIN_ARM:
            raise ValueError(f"{found}, and at least {MIN_ARM} are needed. Check the treatment.")
        if count < 30:
            notes.append(
                f"{found}. The interval rests on a large-sample argument and may be too narrow; "
                "treat it as a rough guide, or collect more."
            )


def prepare(
    X: Any,
    y: Any,
    treatment: Any,
    *,
    sample_weight: Any = None,
    clusters: Any = None,
    treated: Any = None,
    event: Any = None,
    family: str = "auto",
    missing: str = "impute",
) -> Study:
    """Check and encode. Whatever was changed or left out is in the study's ``notes``."""
    one_of("family", family, ("auto", "gaussian", "bernoulli"))
    strict = one_of("missing", missing, ("impute", "error")) == "error"
    if y is None or treatment is None:
        raise ValueError("Both the outcome and the treatment are needed: fit(X, y, treatment=z).")
    given = {"y": y, "treatment": treatment, "sample_weight": sample_weight, "clusters": clusters}
    frame, series = align(X, given)
    if not len(frame):
        raise ValueError("There are no rows. Check the data and any filter applied to it.")
    notes: list[str] = []
    assigned = series["treatment"]
    z, arms = as_binary(_describe("treatment", assigned), assigned, treated, "treated")
    outcome, family = _outcome(series["y"], family, event)
    keep = _complete_rows(outcome, z, strict, notes)
    series = {name: values[keep] for name, values in series.items()}
    outcome, z = outcome[keep], z[keep]
    weight, cluster = (
        _weights(series.get("sample_weight"), len(z)),
        _clusters(series.get("clusters")),
    )
    _check_arms(z, weight, cluster, notes)
    if np.ptp(outcome) == 0:
        raise ValueError(
            "The outcome is constant in the complete rows, so it has no effect to find."
        )
    if all(np.ptp(outcome[z == arm]) == 0 for arm in (0, 1)):
        raise ValueError(
            "The outcome is constant within each arm: it copies the treatment. Check it."
        )
    columns = {name: typed(name, values) for name, values in frame[keep].items()}
    columns = screen(columns, outcome, z, notes)
    report_gaps(columns, strict, notes)
    encoder = Encoder.fit(columns)
    names = {
        "outcome": "y" if series["y"].name is None else str(series["y"].name),
        "treatment": "treatment" if assigned.name is None else str(assigned.name),
        "control": arms[0],
        "treated": arms[1],
    }
    filled, values = encoder.transform(columns, frame.index[keep], notes)
    origin = pd.Series(keep, frame.index), list(frame.columns), names
    return Study(filled, values, encoder, outcome, z, family, weight, cluster, *origin, notes)


def encode_new(
    encoder: Encoder, given: list[str], X: Any, strict: bool, notes: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Encode new rows. A frame is read by name, and an array in the order of ``given``."""
    frame = as_frame(X)
    if not (hasattr(X, "columns") or isinstance(X, dict)):
        if frame.shape[1] != len(given):
            raise ValueError(
                f"X has {frame.shape[1]} columns and the fit had {len(given)}. Pass the same ones."
            )
        frame = frame.set_axis(given, axis=1)
    require_columns(encoder.names, frame.columns)
    if not len(frame):
        raise ValueError("X has no rows to predict.")
    columns = {r.name: typed(r.name, frame[r.name], r.levels is None) for r in encoder.rules}
    report_gaps(columns, strict, notes)
    return encoder.transform(columns, frame.index, notes)
