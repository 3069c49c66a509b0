"""Effects within groups of units, from what the whole fit has learned."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, Note
from torch_brs.data.columns import as_labels
from torch_brs.data.encoder import MISSING_LEVEL
from torch_brs.data.frames import as_series, check_index
from torch_brs.data.limits import FEW_UNITS, MAX_LEVELS, MIN_ARM
from torch_brs.data.spelling import match_columns
from torch_brs.effects import design_based
from torch_brs.effects.contrasts import Contrast, by_arm
from torch_brs.effects.design_based import centred_on_the_arms
from torch_brs.effects.draws import EffectDraws
from torch_brs.effects.effect import COLUMNS, Effect
from torch_brs.effects.estimands import Population, Undefined
from torch_brs.effects.few_events import Averaged
from torch_brs.effects.joint import per_unit_of
from torch_brs.effects.posterior import posterior
from torch_brs.effects.question import Question
from torch_brs.effects.record import Record
from torch_brs.effects.scores import residual_weights
from torch_brs.effects.statistics import Held

DRAWS = 1000
#: An experiment's cost less.
DESIGN_DRAWS = 4000
#: From a group's number to its statistics. It adds any doubts about them to a list.
Groups: TypeAlias = Callable[[int, list[Note]], Held]
#: Gives a group's posterior, and adds any doubts about it to a list.
Answer: TypeAlias = Callable[[list[Note]], Effect]


def for_each_row(record: Record, name: str, given: Any) -> pd.Series:
    """The argument ``name`` at the units. It has a value for each row that was used, or for all."""
    kept = record.kept.iloc[:, 0]
    values = as_series(name, given)
    if len(values) not in (len(kept), kept.sum()):
        raise ValueError(
            f"{name} has {len(values):,} rows and X had {len(kept):,}. Pass one for each."
        )
    for_all = len(values) == len(kept)
    is_aligned = isinstance(given, pd.Series) and given.index.equals(kept.index[kept.to_numpy()])
    if not for_all and not is_aligned and (record.reading or {}).get("order unknown"):
        raise ValueError(
            f"{name} has a value for each unit, and their order is not known. Pass one for each "
            "row of the table, as with table[unit].map(labels)."
        )
    if isinstance(given, pd.Series):
        check_index(name, given.index, "X", kept.index if for_all else kept.index[kept.to_numpy()])
    return (values[kept.to_numpy()] if for_all else values).iloc[record.source]


def labels_of(record: Record, by: Any, notes: list[Note]) -> pd.Series:
    frame = record.covariates
    if isinstance(by, str):
        by = match_columns([by], frame.columns, notes)[by]
        missing = frame.get(f"{by} {MISSING_LEVEL}")
        return frame[by] if missing is None else frame[by].mask(missing.to_numpy() > 0)
    labels = for_each_row(record, "by", by)
    is_text = pd.api.types.infer_dtype(labels) == "string"
    return as_labels(labels, notes).astype(labels.dtype) if is_text else labels


def _group_means(
    record: Record, question: Question, codes: np.ndarray, population: Population
) -> EffectDraws:
    """Each snapshot of the nuisances gets several bootstrap draws.

    A group has its own intercepts, so that what its rows share does not count as noise.
    """
    reducer = record.reducer("groups", codes)
    units, columns = record.units, record.standardised
    effects = EffectDraws(question, record.data(), units, columns, reducer)
    inverse = residual_weights(population, record.means, units, record.clip) * units.member
    seen = inverse if units.observed is None else inverse * units.observed
    is_honest = record.out_of_fold or not record.has_covariates
    has_intercepts = is_honest and not record.is_of_an_earlier_release

    def centred(name: str, values: Tensor, y: Tensor | float | None = None) -> Tensor:
        if name not in columns or not has_intercepts:
            return values.double()
        y = columns[name].y[:, None, None] if y is None else y
        weight = seen if name == "outcome" else inverse
        return centred_on_the_arms(values.double(), y, weight, reducer.average)

    snapshots = record.fitted("snapshots")
    count = record.snapshots.outcome.shape[2]
    for number in range(count):
        fitted = {name: centred(name, each[:, :, number, None]) for name, each in snapshots.items()}
        effects.add(fitted, math.ceil(DRAWS / count))
    if record.directions is not None:
        directions = {k: centred(k, each, 0.0) for k, each in record.directions_by_name.items()}
        effects.correct(directions, record.fitted("means"))
    return effects


def _by_arm(record: Record, contrast: Contrast, codes: np.ndarray) -> Groups:
    effects = _group_means(record, contrast.question(), codes, contrast.population)
    draws = {name: effects.draws(name)[0].numpy() for name in effects.blocks}
    averaged = {
        name: [Averaged(record.events, record.residual_weights(population))]
        for name, population in effects.population_of.items()
    }

    def held(group: int, notes: list[Note]) -> Held:
        rows = record.sampling, record.z
        found = {
            name: posterior(
                each[group, None], *rows, inside=codes == group, averaged=averaged.get(name, ())
            ).draws
            for name, each in draws.items()
        }
        return Held(found, {})

    return held


def _by_design(record: Record, contrast: Contrast, codes: np.ndarray) -> Groups:
    def held(group: int, notes: list[Note]) -> Held:
        stream = record.stream("groups").child(group)
        rows = np.flatnonzero(codes == group)
        return design_based.arm_means(
            record, record.sampling, [contrast.population], stream, 1, DESIGN_DRAWS, rows
        )

    return held


def _in_rounds(record: Record, contrast: Contrast, codes: np.ndarray) -> Groups:
    """Each group also gets the question's checks of its evidence."""
    question, adjusted = record.question, record.adjusted()
    said = {note.code for note in record.notes}

    def held(group: int, notes: list[Note]) -> Held:
        rows = torch.tensor(np.flatnonzero(codes == group))
        own = adjusted.mapped(lambda data: data.take(rows))
        try:
            question.require(own.data)
        except Undefined as reason:
            raise Undefined(f"{reason} Or merge it with another group.") from None
        if not record.is_of_an_earlier_release:
            own = own.mapped(question.of_a_group)
        found = record.held(own)
        for note in question.checks(own.data, found.draws):
            if note.code not in said and (note.severity is CAUTION or note.code == "poor_overlap"):
                notes.append(note)
        return found

    return held


def _groups_of(
    record: Record, contrast: Contrast, codes: np.ndarray
) -> Callable[[int, list[Note]], Record]:
    """From a group's number to the record with its draws. A group is an analysis of its own."""
    way = _by_arm if record.has_nuisances_by_arm else _in_rounds
    if record.is_design_based and not record.is_of_an_earlier_release:
        way = _by_design
    held = way(record, contrast, codes)
    return lambda group, notes: replace(record, **held(group, notes)._asdict(), by_repeat=None)


def _sides(record: Record, contrast: Contrast) -> dict[str, np.ndarray]:
    """The rows of each arm that is compared, by its name, or all rows if there are no arms."""
    if not (record.has_nuisances_by_arm or "treated" in record.columns):
        return {"": record.observed}
    return {
        f" {record.arms.name(arm)}": record.observed & (record.z == arm)
        for arm in contrast.involved
    }


def _row(
    record: Record, contrast: Contrast, inside: np.ndarray, answer: Answer, level: float
) -> dict[str, Any]:
    """One group's numbers. With too few units in an arm it gets none, and a ``note`` says why."""
    sampling = record.sampling
    row: dict[str, Any] = {
        "n": int(record.people[inside].sum()),
        record.arms.words[1]: int(record.people[inside & (record.z == contrast.arm)].sum()),
    }
    sides = {name: inside & rows for name, rows in _sides(record, contrast).items()}
    sizes = {name: sampling.size(rows) for name, rows in sides.items()}
    counted = " and ".join(f"{size}{name}" for name, size in sizes.items())
    found = f"It has {counted} {sampling.unit}"
    if min(sizes.values()) < MIN_ARM:
        needs = "needs" if "" in sides else "each arm needs"
        return row | {"note": f"{found}, and {needs} {MIN_ARM}. Merge it with another group."}
    doubts: list[Note] = []
    try:
        effect = answer(doubts)
    except Undefined as reason:
        return row | {"note": str(reason)}
    row |= zip(COLUMNS, (effect.mean, effect.sd, *effect.interval(level)))
    if math.isinf(row["upper"]):
        note = "Its interval is unbounded, so its mean and SD say little. Merge it with another."
        return row | {"note": note}
    effective = round(min(sampling.effective_size(rows) for rows in sides.values()))
    if effective >= FEW_UNITS:
        return row | {"note": " ".join(doubts)}
    if effective < min(sizes.values()):
        whose = "its" if "" in sides else "one arm's"
        found += f", and {whose} effective sample size is only {effective}"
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
) -> list[list[Answer]]:
    """For each contrast, what gives each group's posterior.

    Outcomes on the same rows get the same bootstrap weights, so their draws are joint.
    """
    if per is not None and not record.kept.equals(per.kept):
        raise ValueError(
            f"{record.names['outcome']!r} and {per.names['outcome']!r} are missing in different "
            "rows, so a group has no ratio of them. Fill in what is really 0, or use "
            "missing='model'."
        )
    records = [record] if per is None else [record, per]
    by_population = {contrast.population: contrast for contrast in contrasts}
    groups = {
        key: [_groups_of(own, each, codes) for own in records]
        for key, each in by_population.items()
    }

    def answer(contrast: Contrast, group: int, notes: list[Note]) -> Effect:
        own, *divisor = (each(group, notes) for each in groups[contrast.population])
        return per_unit_of(own, divisor[0], contrast) if divisor else own.effect(contrast)

    return [[partial(answer, each, k) for k in range(codes.max() + 1)] for each in contrasts]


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
    columns = [*COLUMNS, "n", *[record.arms.words[1]] * record.has_nuisances_by_arm, "note"]
    tables = {}
    for contrast, answers in zip(contrasts, _answers(record, contrasts, codes, per)):
        rows = [_row(record, contrast, codes == k, each, level) for k, each in enumerate(answers)]
        tables[contrast.label] = pd.DataFrame(rows, index, columns)
        notes += group_warnings(tables[contrast.label])
    return by_arm(tables)
