"""Effects within groups of units, from the thinned nuisance draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs.data.encoder import GAP
from torch_brs.data.frames import as_series, check_index, require_columns
from torch_brs.data.limits import MAX_LEVELS, MIN_ARM
from torch_brs.effects.effect import COLUMNS, RATIOS, describe, ratio, resolve
from torch_brs.effects.record import Record, as_nuisance
from torch_brs.effects.scores import score

DRAWS = 1000


def _labels(record: Record, by: Any) -> pd.Series:
    frame, kept = record.covariates, record.kept.iloc[:, 0]
    if isinstance(by, str):
        require_columns([by], frame.columns)
        gaps = frame.get(f"{by} {GAP}")
        return frame[by] if gaps is None else frame[by].mask(gaps.to_numpy() > 0)
    labels = as_series("by", by)
    if len(labels) not in (len(kept), len(frame)):
        raise ValueError(f"by has {len(labels):,} rows and X had {len(kept):,}. Pass one for each.")
    if isinstance(by, pd.Series):
        check_index("by", by.index, "X", kept.index if len(labels) == len(kept) else frame.index)
    return labels[kept.to_numpy()] if len(labels) == len(kept) else labels


def _group_draws(record: Record, estimand: str, codes: np.ndarray, groups: int) -> np.ndarray:
    """(group, draw). Each snapshot is used with several sets of bootstrap weights."""
    (y, z, _), bootstrap, blocks = record.observed(), record.bootstrap("groups"), []
    index, count = torch.tensor(codes), record.snapshots.shape[1]
    for snapshot in record.snapshots.swapaxes(0, 1):
        sides = score(estimand, as_nuisance(snapshot), y, z, record.clip)
        for _ in range(-(-DRAWS // count)):
            weights = bootstrap.next(1).flatten()
            top, bottom = (torch.bincount(index, weights * side[0], groups) for side in sides)
            blocks.append(top / bottom)
    return record.in_units(estimand, torch.stack(blocks, 1).numpy())


def group_effects(record: Record, by: Any, estimand: str, level: float) -> pd.DataFrame:
    """A group with too few units in an arm gets no numbers, and the reason in ``note``."""
    estimand, labels = resolve(estimand, record.family), _labels(record, by)
    codes, groups = pd.factorize(labels, sort=True, use_na_sentinel=False)
    if len(groups) > min(MAX_LEVELS, max(2, len(labels) // (2 * MIN_ARM))):
        raise ValueError(
            f"by has {len(groups):,} values, too many to compare. Bin it, as by pd.qcut."
        )
    needed = ("mean1", "mean0") if estimand in RATIOS else (estimand,)
    draws = {name: _group_draws(record, name, codes, len(groups)) for name in needed}
    units = np.arange(len(codes)) if record.cluster is None else record.cluster
    rows = []
    for k in range(len(groups)):
        arms = [(codes == k) & (record.z == arm) & (record.weight > 0) for arm in (0, 1)]
        row: dict[str, Any] = {
            "n": int((codes == k).sum()),
            "treated": int(arms[1].sum()),
            "note": "",
        }
        control, treated = (len(np.unique(units[arm])) for arm in arms)
        own = {name: values[k] for name, values in draws.items()}
        try:
            if min(control, treated) < MIN_ARM:
                raise ValueError(
                    f"It has {treated} treated and {control} control "
                    f"{'rows' if record.cluster is None else 'clusters'}, and each arm needs "
                    f"{MIN_ARM}. Merge it with another group."
                )
            row |= describe(ratio(estimand, own) if estimand in RATIOS else own[estimand], level)
        except ValueError as reason:
            row["note"] = str(reason)
        rows.append(row)
    index = pd.Index(groups, name=labels.name or "group")
    return pd.DataFrame(rows, index, [*COLUMNS, "n", "treated", "note"])
