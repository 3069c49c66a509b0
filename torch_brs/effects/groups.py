"""Effects within groups of units, from the thinned nuisance draws."""

from __future__ import annotations

import math
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.checks import listing
from torch_brs.data.columns import as_labels
from torch_brs.data.encoder import MISSING_LEVEL
from torch_brs.data.frames import as_series, check_index
from torch_brs.data.limits import FEW_UNITS, MAX_LEVELS, MIN_ARM
from torch_brs.data.spelling import match_columns
from torch_brs.effects import correction
from torch_brs.effects.contrasts import Contrast, by_arm
from torch_brs.effects.effect import COLUMNS, describe
from torch_brs.effects.estimands import Population, Undefined
from torch_brs.effects.few_clusters import widen
from torch_brs.effects.record import Record
from torch_brs.effects.scores import unit_scores

DRAWS = 1000


def for_each_row(record: Record, name: str, given: Any) -> pd.Series:
    """The argument ``name`` at the units. It has a value for each row that was used, or for all."""
    kept = record.kept.iloc[:, 0]
    values = as_series(name, given)
    if len(values) not in (len(kept), kept.sum()):
        raise ValueError(
            f"{name} has {len(values):,} rows and X had {len(kept):,}. Pass one for each."
        )
    for_all = len(values) == len(kept)
    if isinstance(given, pd.Series):
        check_index(name, given.index, "X", kept.index if for_all else kept.index[kept.to_numpy()])
    return (values[kept.to_numpy()] if for_all else values).iloc[record.source]


def labels_of(record: Record, by: Any, notes: list[str]) -> pd.Series:
    frame = record.covariates
    if isinstance(by, str):
        by = match_columns([by], frame.columns, notes)[by]
        missing = frame.get(f"{by} {MISSING_LEVEL}")
        return frame[by] if missing is None else frame[by].mask(missing.to_numpy() > 0)
    labels = for_each_row(record, "by", by)
    is_text = pd.api.types.infer_dtype(labels) == "string"
    return as_labels(labels, notes).astype(labels.dtype) if is_text else labels


def _group_means(record: Record, population: Population, codes: np.ndarray) -> np.ndarray:
    """The arms' mean outcomes (group, draw, arm). Each snapshot gets several bootstrap draws."""
    units = record.units
    bootstrap = record.bootstrap("groups")
    group = torch.tensor(codes)
    weight = torch.tensor(record.weight)

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], codes.max() + 1).index_add_(-1, group, values)

    def average(values: Tensor) -> Tensor:
        return (sums(weight * values) / sums(weight))[..., group]

    snapshots = record.snapshots.outcome.shape[2]
    draws = []
    for number in range(snapshots):
        nuisance = record.snapshots.map(itemgetter(np.s_[:, :, number, None]))
        score = unit_scores(population, nuisance.map(Tensor.double), units, record.clip, average)
        table = torch.cat(list(score), 1)[0, :, 0]
        for _ in range(math.ceil(DRAWS / snapshots)):
            totals = sums(bootstrap.next(1).flatten() * table)
            draws.append((totals[:-1] / totals[-1]).T)
    means = torch.stack(draws, 1)
    if record.directions is not None:
        directions = torch.tensor(record.directions[None]).double()
        scored = correction.as_scored(directions, record.means, units)
        numerator, denominator = unit_scores(population, *scored, record.clip, average)
        imbalance = (sums(weight * numerator) / sums(weight * denominator))[0].permute(2, 1, 0)
        means += correction.multipliers(directions.shape[2], len(draws), means) @ imbalance
    return record.in_units(means.numpy())


def _posteriors(record: Record, population: Population, codes: np.ndarray) -> list[np.ndarray]:
    """Each group's draws (draw, arm), allowing for few clusters and for few events."""
    events = record.events
    weight = record.residual_weights(population)
    posteriors = []
    for group, means in enumerate(_group_means(record, population, codes)):
        inside = codes == group
        widened = widen(means, record.sampling, record.z, inside)
        posteriors.append(events.posterior(widened, weight * inside))
    return posteriors


def _row(
    record: Record, contrast: Contrast, inside: np.ndarray, means: np.ndarray, level: float
) -> dict[str, Any]:
    """One group's numbers. With too few units in an arm it gets none, and a ``note`` says why."""
    sampling = record.sampling
    row: dict[str, Any] = {
        "n": int(record.people[inside].sum()),
        "treated": int(record.people[inside & (record.z == contrast.arm)].sum()),
    }
    arms = {arm: inside & record.observed & (record.z == arm) for arm in contrast.involved}
    sizes = {arm: sampling.size(rows) for arm, rows in arms.items()}
    counted = " and ".join(f"{size} {record.arms.name(arm)}" for arm, size in sizes.items())
    found = f"It has {counted} {sampling.unit}"
    if min(sizes.values()) < MIN_ARM:
        note = f"{found}, and each arm needs {MIN_ARM}. Merge it with another group."
        return row | {"note": note}
    try:
        row |= describe(contrast.answer(means), level)
    except Undefined as reason:
        return row | {"note": str(reason)}
    effective = round(min(sampling.effective_size(rows) for rows in arms.values()))
    if effective >= FEW_UNITS:
        return row | {"note": ""}
    if effective < min(sizes.values()):
        found += f", and one arm's effective sample size is only {effective}"
    return row | {"note": f"{found}, so its interval may be too narrow. Merge it with another."}


def _warnings(table: pd.DataFrame) -> list[str]:
    """Name the groups without an estimate, and those with a doubtful one."""
    noted = table[table.note != ""]
    empty = noted["mean"].isna()
    notes = []
    for reasons, fault in ((noted.note[empty], "no estimate"), (noted.note[~empty], "a small arm")):
        if len(reasons):
            others = listing([str(name) for name in reasons.index[1:]], 30)
            more = f" So it is with {others}; see the column 'note'." if others else ""
            notes.append(f"The group {reasons.index[0]} has {fault}. {reasons.iloc[0]}{more}")
    return notes


def group_effects(
    record: Record, labels: pd.Series, contrasts: list[Contrast], level: float, notes: list[str]
) -> pd.DataFrame:
    """``labels`` come from ``labels_of``."""
    codes, groups = pd.factorize(labels, sort=True, use_na_sentinel=False)
    if len(groups) > min(MAX_LEVELS, max(2, record.people.sum() // (2 * MIN_ARM))):
        raise ValueError(
            f"by has {len(groups):,} values, too many to compare. Bin it, as by pd.qcut."
        )
    populations = {contrast.population for contrast in contrasts}
    means = {population: _posteriors(record, population, codes) for population in populations}
    index = pd.Index(groups, name=labels.name or "group")
    tables = {}
    for contrast in contrasts:
        rows = [
            _row(record, contrast, codes == k, draws, level)
            for k, draws in enumerate(means[contrast.population])
        ]
        tables[contrast.label] = pd.DataFrame(rows, index, [*COLUMNS, "n", "treated", "note"])
        notes += _warnings(tables[contrast.label])
    return by_arm(tables)
