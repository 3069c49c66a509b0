"""Effects within groups of units, from the thinned nuisance draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import listing
from torch_brs.data.columns import as_labels
from torch_brs.data.encoder import GAP
from torch_brs.data.frames import as_series, check_index
from torch_brs.data.limits import FEW_UNITS, MAX_LEVELS, MIN_ARM
from torch_brs.data.spelling import match_columns
from torch_brs.effects.effect import COLUMNS, RATIOS, describe, ratio, resolve
from torch_brs.effects.few_clusters import widen
from torch_brs.effects.record import Record, as_nuisance
from torch_brs.effects.scores import score

DRAWS = 1000


def _labels(record: Record, by: Any, notes: list[str]) -> pd.Series:
    frame = record.covariates
    kept = record.kept.iloc[:, 0]
    if isinstance(by, str):
        by = match_columns([by], frame.columns, notes)[by]
        gaps = frame.get(f"{by} {GAP}")
        return frame[by] if gaps is None else frame[by].mask(gaps.to_numpy() > 0)
    labels = as_series("by", by)
    if len(labels) not in (len(kept), len(frame)):
        raise ValueError(f"by has {len(labels):,} rows and X had {len(kept):,}. Pass one for each.")
    if isinstance(by, pd.Series):
        check_index("by", by.index, "X", kept.index if len(labels) == len(kept) else frame.index)
    labels = labels[kept.to_numpy()] if len(labels) == len(kept) else labels
    is_text = pd.api.types.infer_dtype(labels) == "string"
    return as_labels(labels, notes).astype(labels.dtype) if is_text else labels


def _group_draws(record: Record, estimand: str, codes: np.ndarray, groups: int) -> np.ndarray:
    """(group, draw). Each snapshot is used with several sets of bootstrap weights."""
    y, z, _ = record.observed()
    bootstrap = record.bootstrap("groups")
    blocks = []
    index = torch.tensor(codes)
    count = record.snapshots.shape[1]
    for snapshot in record.snapshots.swapaxes(0, 1):
        sides = score(estimand, as_nuisance(snapshot), y, z, record.clip)
        for _ in range(-(-DRAWS // count)):
            weights = bootstrap.next(1).flatten()
            top, bottom = (torch.bincount(index, weights * side[0], groups) for side in sides)
            blocks.append(top / bottom)
    return record.in_units(estimand, torch.stack(blocks, 1).numpy())


def _row(
    record: Record, inside: np.ndarray, draws: dict[str, np.ndarray], estimand: str, level: float
) -> dict[str, Any]:
    """One group's numbers. With too few units in an arm it gets none, and a ``note`` says why."""
    sampling = record.sampling
    arms = [inside & (record.z == arm) for arm in (0, 1)]
    people = record.people
    row: dict[str, Any] = {"n": int(people[inside].sum()), "treated": int(people[arms[1]].sum())}
    control, treated = (sampling.size(arm) for arm in arms)
    sizes = f"It has {treated} treated and {control} control {sampling.unit}"
    if min(control, treated) < MIN_ARM:
        return row | {
            "note": f"{sizes}, and each arm needs {MIN_ARM}. Merge it with another group."
        }
    draws = {name: widen(values, sampling, record.z, inside) for name, values in draws.items()}
    try:
        row |= describe(ratio(estimand, draws) if estimand in RATIOS else draws[estimand], level)
    except ValueError as reason:
        return row | {"note": str(reason)}
    effective = round(min(sampling.effective_size(arm) for arm in arms))
    if effective >= FEW_UNITS:
        return row | {"note": ""}
    if effective < min(control, treated):
        sizes += f", and by their weights one arm is worth only {effective}"
    return row | {"note": f"{sizes}, so its interval may be too narrow. Merge it with another."}


def group_effects(
    record: Record, by: Any, estimand: str, level: float, notes: list[str]
) -> pd.DataFrame:
    estimand = resolve(estimand, record.family)
    labels = _labels(record, by, notes)
    codes, groups = pd.factorize(labels, sort=True, use_na_sentinel=False)
    if len(groups) > min(MAX_LEVELS, max(2, record.people.sum() // (2 * MIN_ARM))):
        raise ValueError(
            f"by has {len(groups):,} values, too many to compare. Bin it, as by pd.qcut."
        )
    needed = ("mean1", "mean0") if estimand in RATIOS else (estimand,)
    draws = {name: _group_draws(record, name, codes, len(groups)) for name in needed}
    rows = [
        _row(record, codes == k, {name: draws[name][k] for name in needed}, estimand, level)
        for k in range(len(groups))
    ]
    index = pd.Index(groups, name=labels.name or "group")
    table = pd.DataFrame(rows, index, [*COLUMNS, "n", "treated", "note"])
    notes += _warnings(table)
    return table


def _warnings(table: pd.DataFrame) -> list[str]:
    """Name the groups without an estimate, and those with a doubtful one."""
    noted = table[table.note != ""]
    notes = []
    empty = noted["mean"].isna()
    for reasons, fault in ((noted.note[empty], "no estimate"), (noted.note[~empty], "a small arm")):
        if len(reasons):
            others = listing([str(name) for name in reasons.index[1:]], 30)
            more = f" So it is with {others}; see the column 'note'." if others else ""
            notes.append(f"The group {reasons.index[0]} has {fault}. {reasons.iloc[0]}{more}")
    return notes
