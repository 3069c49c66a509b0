"""A fit's tables, and how they read as text."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from torch_brs._support.checks import listing
from torch_brs._support.notes import Note
from torch_brs.diagnostics.balance import balance
from torch_brs.diagnostics.bias_verdict import largest_z, verdicts
from torch_brs.diagnostics.sensitivity import robustness_value
from torch_brs.effects.baselines import plug_in
from torch_brs.effects.contrasts import Contrast, by_arm
from torch_brs.effects.effect import COLUMNS, Effect, describe
from torch_brs.effects.few_events import Averaged
from torch_brs.effects.joint import simultaneous_intervals
from torch_brs.effects.posterior import of_one_chain
from torch_brs.effects.record import Record, per_unit
from torch_brs.effects.scores import unit_scores

COMPARATOR_DRAWS = 1500
MOST_NAMED = 100


def size_of(record: Record) -> str:
    size = f"{len(record.first_copies):,} rows"
    if record.count is not None:
        size = f"{record.count.sum():,} people in {size}"
    return size + in_clusters(record)


def in_clusters(record: Record) -> str:
    return "" if record.cluster is None else f" in {record.cluster.max() + 1:,} clusters"


def headline(record: Record, target: str = "population", outcomes: Sequence[str] = ()) -> str:
    """What was compared, and in how much data. The record may stand for several ``outcomes``."""
    arms = record.arms
    size = size_of(record)
    if not arms.several:
        size += f", {record.people[record.z == 1].sum():,} {arms.words[1]}"
    if not record.observed.all():
        size += f", {record.people[~record.observed].sum():,} without an outcome"
    control, *others = arms.shown_labels
    compared = f"{', '.join(map(str, others))} against {control}"
    effect = "Effect, in these very rows," if target == "sample" else "Effect"
    names = record.names
    if (assigned := record.question.assigned.column) != "treatment":
        compared = f"by the {assigned} {names[assigned]}, {compared}"
    on = ", ".join(outcomes) or names["outcome"]
    if len(outcomes) > 1:
        size = f"{len(record.kept):,} rows"
    return f"{effect} of {names.get('treatment', names[assigned])} ({compared}) on {on}: {size}"


def adjustment(record: Record, most: int | None = MOST_NAMED) -> list[str]:
    """Sentences on what was adjusted for, with at ``most`` so many names in each."""

    def some(names: list[str]) -> str:
        more = len(names) - len(names[:most])
        return ", ".join(names[:most]) + (f" and {more:,} more" if more else "")

    inputs = ["the inputs"] * record.has_inputs + [
        f"the text of {name}" for name in record.text_names
    ]
    sentences = [f"Adjusted for: {some(inputs + record.covariate_names) or 'nothing'}."]
    if record.left_out:
        sentences.append(f"Left out: {some(record.left_out)}.")
    if not inputs + record.covariate_names:
        return sentences
    assigned = record.question.assigned.column
    return [*sentences, f"No covariate may come after the {assigned}, or be affected by it."]


def _p_value(contrast: Contrast, effect: Effect, sequential: int | None) -> float:
    null = contrast.estimand.null
    return np.nan if null is None else effect.p_value(null, sequential)


def summaries(
    records: Sequence[Record],
    effects: Sequence[Sequence[tuple[Contrast, Effect]]],
    level: float,
    bias_check: bool = False,
    simultaneous: bool = False,
    uncorrected: bool = False,
    sequential: int | None = None,
    p_values: bool = False,
) -> pd.DataFrame:
    """By outcome, estimand and any arm. There are some ``effects`` for each record."""
    listed = [(record, *pair) for record, own in zip(records, effects) for pair in own]
    keys = [(record.names["outcome"], each.name, each.label) for record, each, _ in listed]
    index = pd.MultiIndex.from_tuples(keys, names=["outcome", "estimand", "arm"])
    table = pd.DataFrame([effect.row(level, sequential) for *_, effect in listed], index)
    if not records[0].has_nuisances_by_arm:  # its draws come from no chain
        table = table[list(COLUMNS)]
    if simultaneous:
        ends = table[["lower", "upper"]].to_numpy(copy=True)
        for rows in table.groupby("estimand").indices.values():
            own = [listed[k][2] for k in rows]
            if sequential is None:
                ends[rows] = simultaneous_intervals(own, level)
            else:  # by Bonferroni's inequality
                ends[rows] = [each.interval(1 - (1 - level) / len(own), sequential) for each in own]
        table[["lower", "upper"]] = ends
    if p_values:
        table["p_value"] = [_p_value(each, effect, sequential) for _, each, effect in listed]
        adjust = partial(false_discovery_control, method="bh" if sequential is None else "by")
        table["q_value"] = table.p_value.dropna().groupby("estimand").transform(adjust)
    if uncorrected:
        table["uncorrected"] = [record.uncorrected_estimate(each) for record, each, _ in listed]
    if bias_check:
        z = {record.names["outcome"]: largest_z(record) for record in records}
        table["bias_z"] = [z[name].get(label, max(z[name], key=abs)) for name, _, label in keys]
    return table if records[0].arms.several else table.droplevel("arm")


def summary(
    record: Record, level: float, target: str = "population", uncorrected: bool = False
) -> pd.DataFrame:
    table = summaries([record], [record.usual_effects(target)], level, uncorrected=uncorrected)
    return table.droplevel("outcome")


def notes_of(records: Sequence[Record]) -> list[Note]:
    """A note that is not about all the outcomes says which it is about."""
    about: dict[Note, list[str]] = defaultdict(list)
    for record in records:
        for note in dict.fromkeys(record.notes):
            about[note].append(record.names["outcome"])
    return [
        note
        if len(names) == len(records)
        else note.reworded(f"For {listing(names, MOST_NAMED)}: {note}")
        for note, names in about.items()
    ]


def bias_check(record: Record) -> pd.DataFrame:
    table = verdicts(record)
    return table if record.arms.several else table.droplevel("arm")


def _nuisances_by_arm(record: Record) -> dict[str, np.ndarray]:
    arms = record.arms
    outcome = record.in_units(per_unit(record.means.outcome))
    if arms.several:
        columns = {f"mu[{arms.labels[arm]}]": outcome[arm] for arm in arms.shown}
        columns |= {f"propensity[{arms.labels[arm]}]": record.propensity[arm] for arm in arms.shown}
    else:
        columns = {"mu0": outcome[0], "mu1": outcome[1], "propensity": record.propensity[1]}
    if record.means.observation is not None:
        columns["observation"] = per_unit(record.means.observation)[0]
    for name, parts in record.further.items():
        means = parts["centre"] + parts["scale"] * parts["means"][0, :, 0]
        columns |= {f"{name}{arm}": values for arm, values in enumerate(means)}
    return columns


def nuisances(record: Record) -> pd.DataFrame:
    if record.has_nuisances_by_arm:
        columns = _nuisances_by_arm(record)
    else:
        learned = record.question.fitted_values(record.data())
        columns = {name: each.numpy() for name, each in learned.items()}
    people = np.bincount(record.source, record.people)
    by_row = {
        name: (np.bincount(record.source, record.people * each) / people).astype(each.dtype)
        for name, each in columns.items()
    }
    return pd.DataFrame(by_row, record.covariates.index[record.first_copies])


def weights(record: Record) -> pd.DataFrame:
    if not record.weights:
        raise ValueError(
            "An experiment has no synthesis, as it blends its learners with the same weights at "
            "every row. learner_table() has those."
            if record.randomised
            else "This result has no synthesis: it had no covariates or too few rows to learn "
            "from, or was saved before the weights were kept."
        )
    rows = record.first_copies
    columns = {}
    for synthesis, mean in record.weights.items():
        sd = (
            np.full_like(mean, np.nan)
            if record.weight_sds is None
            else record.weight_sds[synthesis]
        )
        for number, learner in enumerate(record.fields(synthesis)[1:], 1):
            columns[synthesis, learner, "mean"] = mean[rows, number]
            columns[synthesis, learner, "sd"] = sd[rows, number]
    # pandas warns of slow look-ups unless the columns are sorted by their levels' numbers.
    codes, levels = zip(*(pd.Index(each).factorize() for each in zip(*columns)))
    labels = pd.MultiIndex(levels, codes, names=["synthesis", "learner", None])
    table = pd.DataFrame(
        np.column_stack(list(columns.values())), record.covariates.index[rows], labels
    )
    return table.iloc[:, np.lexsort(codes[::-1])].astype(float)


def training_curves(record: Record) -> pd.DataFrame:
    if record.curves is None:
        raise ValueError(
            "This result has no training curves: none of its learners is a network, or it was "
            "saved before curves were kept. Fit with one, such as learners.MLP()."
        )
    return record.curves.copy()


def _comparators(record: Record, contrast: Contrast, level: float) -> pd.DataFrame:
    fixed = list(record.comparators.values())
    scores = [unit_scores(contrast.population, each, record.units, record.clip) for each in fixed]
    found = plug_in(scores, record.reducer("comparators"), COMPARATOR_DRAWS)
    estimates, draws = (record.in_units(each[0].numpy()) for each in found)
    averaged = [Averaged(record.events, record.residual_weights(contrast.population))]
    draws = np.stack([of_one_chain(each, record.sampling, record.z, averaged) for each in draws])
    estimates = estimates.clip(draws.min(1), draws.max(1))  # as a risk of 0 has no ratio
    index = pd.Index(record.comparators, name="method")
    table = pd.DataFrame(describe(contrast.answer(draws), level), index)
    table["mean"] = contrast.answer(estimates)
    own = record.effect(contrast)
    table.loc["BRS"] = [own.mean, own.sd, *own.interval(level)]
    if contrast.estimand.sensitivity == "robustness value":
        table["robustness_value"] = [
            robustness_value(record, nuisance, contrast, effect)
            for nuisance, effect in zip([*fixed, record.held_out], table["mean"])
        ]
    return table


def comparators(record: Record, contrasts: list[Contrast], level: float) -> pd.DataFrame:
    return by_arm({each.label: _comparators(record, each, level) for each in contrasts})


def balances(record: Record, contrasts: list[Contrast]) -> pd.DataFrame:
    return by_arm({each.label: balance(record, each) for each in contrasts})


def format_number(value: float) -> str:
    """Four significant digits, but never at the cost of whole ones."""
    return f"{value:,.1f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def as_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format=format_number, formatters=formatters(table))


def formatters(table: pd.DataFrame) -> dict[str, Any]:
    known = {"rhat": "{:.3f}", "ess": "{:,.0f}", "mcse": "{:.2g}", "effective_n": "{:,.0f}"}
    return {name: each.format for name, each in known.items() if name in table}
