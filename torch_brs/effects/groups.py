"""Effects within groups of units, from the thinned nuisance draws."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, Note
from torch_brs.data.columns import as_labels
from torch_brs.data.encoder import MISSING_LEVEL
from torch_brs.data.frames import as_series, check_index
from torch_brs.data.limits import FEW_UNITS, MAX_LEVELS, MIN_ARM
from torch_brs.data.spelling import match_columns
from torch_brs.effects.contrasts import Contrast, by_arm
from torch_brs.effects.draws import EffectDraws
from torch_brs.effects.effect import COLUMNS, Effect
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.few_clusters import widen
from torch_brs.effects.joint import per_unit_of
from torch_brs.effects.question import Means, Question
from torch_brs.effects.record import ReadTable, Record

DRAWS = 1000


def for_each_row(record: ReadTable, name: str, given: Any) -> pd.Series:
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


def labels_of(record: ReadTable, by: Any, notes: list[Note]) -> pd.Series:
    frame = record.covariates
    if isinstance(by, str):
        by = match_columns([by], frame.columns, notes)[by]
        missing = frame.get(f"{by} {MISSING_LEVEL}")
        return frame[by] if missing is None else frame[by].mask(missing.to_numpy() > 0)
    labels = for_each_row(record, "by", by)
    is_text = pd.api.types.infer_dtype(labels) == "string"
    return as_labels(labels, notes).astype(labels.dtype) if is_text else labels


def _group_means(record: Record, question: Question, codes: np.ndarray) -> EffectDraws:
    """Each snapshot of the nuisances gets several bootstrap draws."""
    reducer = record.reducer("groups", codes)
    effects = EffectDraws(question, record.units, record.columns, record.clip, reducer)
    snapshots = record.fitted("snapshots")
    count = record.snapshots.outcome.shape[2]
    for number in range(count):
        fitted = {name: each[:, :, number, None].double() for name, each in snapshots.items()}
        effects.add(fitted, math.ceil(DRAWS / count))
    if record.directions is not None:
        effects.correct(torch.tensor(record.directions[None]).double(), record.fitted("means"))
    return effects


def _posteriors(record: Record, question: Question, codes: np.ndarray) -> list[Means]:
    """Each group's draws (1, draw, component), allowing for few clusters and for few events."""
    effects = _group_means(record, question, codes)
    events = record.events
    posteriors: list[dict[str, np.ndarray]] = [{} for _ in range(codes.max() + 1)]
    for name in effects.blocks:
        population = effects.population_of.get(name)
        weight = None if population is None else record.residual_weights(population)
        for group, means in enumerate(effects.draws(name)[0, :, 0].numpy()):
            inside = codes == group
            draws = widen(means, record.sampling, record.z, inside)
            if weight is not None:
                draws = events.posterior(draws, weight * inside)
            posteriors[group][name] = draws[None]
    return list(posteriors)


def _row(
    record: Record,
    contrast: Contrast,
    inside: np.ndarray,
    answer: Callable[[], Effect],
    level: float,
) -> dict[str, Any]:
    """One group's numbers. With too few units in an arm it gets none, and a ``note`` says why."""
    sampling = record.sampling
    row: dict[str, Any] = {
        "n": int(record.people[inside].sum()),
        record.arms.words[1]: int(record.people[inside & (record.z == contrast.arm)].sum()),
    }
    arms = {arm: inside & record.observed & (record.z == arm) for arm in contrast.involved}
    sizes = {arm: sampling.size(rows) for arm, rows in arms.items()}
    counted = " and ".join(f"{size} {record.arms.name(arm)}" for arm, size in sizes.items())
    found = f"It has {counted} {sampling.unit}"
    if min(sizes.values()) < MIN_ARM:
        note = f"{found}, and each arm needs {MIN_ARM}. Merge it with another group."
        return row | {"note": note}
    try:
        effect = answer()
    except Undefined as reason:
        return row | {"note": str(reason)}
    row |= zip(COLUMNS, (effect.mean, effect.sd, *effect.interval(level)))
    if math.isinf(row["upper"]):
        note = "Its interval is unbounded, so its mean and SD say little. Merge it with another."
        return row | {"note": note}
    effective = round(min(sampling.effective_size(rows) for rows in arms.values()))
    if effective >= FEW_UNITS:
        return row | {"note": ""}
    if effective < min(sizes.values()):
        found += f", and one arm's effective sample size is only {effective}"
    return row | {"note": f"{found}, so its interval may be too narrow. Merge it with another."}


def group_warnings(table: pd.DataFrame) -> list[Note]:
    """Name the groups without an estimate, and those with a doubtful one."""
    noted = table[table.note != ""]
    empty = noted["mean"].isna()
    unbounded = noted.upper == math.inf
    faults = {
        "no estimate": empty,
        "too little data": unbounded,
        "a small arm": ~empty & ~unbounded,
    }
    notes = []
    for fault, rows in faults.items():
        reasons = noted.note[rows]
        if len(reasons):
            others = listing([str(name) for name in reasons.index[1:]], 30)
            more = f" So it is with {others}; see the column 'note'." if others else ""
            notes.append(
                Note(
                    "doubtful_group",
                    CAUTION,
                    f"The group {reasons.index[0]} has {fault}. {reasons.iloc[0]}{more}",
                )
            )
    return notes


def numbered(labels: pd.Series, people: float) -> tuple[np.ndarray, pd.Index]:
    """Each row's group as a number, and the groups."""
    codes, groups = pd.factorize(labels, sort=True, use_na_sentinel=False)
    if len(groups) > min(MAX_LEVELS, max(2, people // (2 * MIN_ARM))):
        raise ValueError(
            f"by has {len(groups):,} values, too many to compare. Bin it, as by pd.qcut."
        )
    return codes, pd.Index(groups, name=labels.name or "group")


def _answers(
    record: Record, contrasts: list[Contrast], codes: np.ndarray, per: Record | None
) -> list[list[Callable[[], Effect]]]:
    """For each contrast, what gives each group's posterior.

    Outcomes on the same rows get the same bootstrap weights, so their draws are joint.
    """
    questions = {contrast.population: contrast.question() for contrast in contrasts}
    means = {key: _posteriors(record, each, codes) for key, each in questions.items()}
    if per is None:
        return [[partial(each.effect, own) for own in means[each.population]] for each in contrasts]
    if not record.kept.equals(per.kept):
        raise ValueError(
            f"{record.names['outcome']!r} and {per.names['outcome']!r} are missing in different "
            "rows, so a group has no ratio of them. Fill in what is really 0, or use "
            "missing='model'."
        )
    divisors = {key: _posteriors(per, each, codes) for key, each in questions.items()}

    def ratios(contrast: Contrast) -> list[Callable[[], Effect]]:
        key = contrast.population
        return [
            partial(per_unit_of, record, per, contrast, own[key.name], divisor[key.name])
            for own, divisor in zip(means[key], divisors[key])
        ]

    return list(map(ratios, contrasts))


def group_effects(
    record: Record,
    labels: pd.Series,
    contrasts: list[Contrast],
    level: float,
    notes: list[Note],
    per: Record | None = None,
) -> pd.DataFrame:
    """``labels`` come from ``labels_of``. ``per`` is that of an outcome to divide by."""
    codes, index = numbered(labels, record.people.sum())
    columns = [*COLUMNS, "n", record.arms.words[1], "note"]
    tables = {}
    for contrast, answers in zip(contrasts, _answers(record, contrasts, codes, per)):
        rows = [_row(record, contrast, codes == k, each, level) for k, each in enumerate(answers)]
        tables[contrast.label] = pd.DataFrame(rows, index, columns)
        notes += group_warnings(tables[contrast.label])
    return by_arm(tables)
