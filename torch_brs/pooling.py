"""``pool``: one answer from the fits to several imputations of a table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import t

from torch_brs._support.checks import warn_of
from torch_brs._support.constants import LEAST_FREEDOM
from torch_brs._support.notes import GRAVE, Note
from torch_brs.effects.effect import COLUMNS, Effect, tails
from torch_brs.effects.estimands import ESTIMANDS
from torch_brs.effects.few_clusters import as_students_t
from torch_brs.effects.record import Record
from torch_brs.estimators.answers import Answers
from torch_brs.report.tables import as_text

#: Beyond so many degrees of freedom a t is a normal.
MOST_FREEDOM = 1e8


def _rubins_rules(means: np.ndarray, sds: np.ndarray) -> tuple[Any, Any, Any]:
    """The estimate, its standard error and its degrees of freedom, over the first axis."""
    count = len(means)
    between = (1 + 1 / count) * means.var(0, ddof=1)
    total = (sds**2).mean(0) + between
    share = between / np.maximum(total, 1e-300)
    freedom = (count - 1) / np.maximum(share**2, (count - 1) / MOST_FREEDOM)
    return means.mean(0), np.sqrt(total), freedom


def _is_ratio(estimand: Any) -> bool:
    return estimand in ESTIMANDS and ESTIMANDS[estimand].null == 1


def _pooled(effects: Sequence[Effect]) -> Effect:
    """The draws keep their shape within a table, and get the spread of Rubin's t."""
    name = effects[0].estimand
    if not np.isfinite([each.interval() for each in effects]).all():
        raise ValueError(f"An interval of {name!r} is unbounded, so it cannot be pooled.")
    is_ratio = _is_ratio(name)
    draws = [np.log(each.by_chain) if is_ratio else each.by_chain for each in effects]
    means = np.array([own.mean() if is_ratio else each.mean for own, each in zip(draws, effects)])
    mean, error, freedom = _rubins_rules(means, np.array([own.std() for own in draws]))
    deviations = np.concatenate([own - own.mean() for own in draws])
    scaled = (error / max(deviations.std(), 1e-300) * deviations).reshape(-1, 1)
    pooled = mean + as_students_t(scaled, max(freedom, LEAST_FREEDOM)).reshape(deviations.shape)
    return Effect(name, np.exp(pooled) if is_ratio else pooled, effects[0]._which_arms)


class Pooled:
    """What ``pool`` returns. Its methods take the arguments of the fits' own.

    Attributes
    ----------
    fits
        Those that were pooled. Ask each for its checks, and save each to keep the result.
    """

    def __init__(self, fits: Sequence[Any], notes: Sequence[Note] = ()) -> None:
        self._notes = list(notes)
        self.fits = list(fits)

    @property
    def notes_(self) -> list[Note]:
        """Those of the pooling, and of any fit."""
        return self._notes + list(dict.fromkeys(note for fit in self.fits for note in fit.notes_))

    @property
    def warnings_(self) -> list[str]:
        """Their texts."""
        return [note.text for note in self.notes_]

    def effect(self, *estimand: str, **options: Any) -> Effect:
        """The posterior of one ``estimand``, with the ``options`` of a fit's ``effect``."""
        return _pooled([fit.effect(*estimand, **options) for fit in self.fits])

    def _table(
        self, ask: Callable[[Any], pd.DataFrame], level: float, is_ratio: bool = False
    ) -> pd.DataFrame:
        """A ratio is pooled as a logarithm, with the moments of a log-normal."""
        quantile = tails(level)[1]
        tables = [ask(fit) for fit in self.fits]
        index = tables[0].index
        for table in tables[1:]:
            index = index.append(table.index.difference(index, sort=False))
        means, sds = (np.array([each[k].reindex(index) for each in tables]) for k in COLUMNS[:2])
        if is_ratio:
            sds = np.sqrt(np.log1p((sds / means) ** 2))
            means = np.log(means) - sds**2 / 2
        mean, error, freedom = _rubins_rules(means, sds)
        half = error * t.ppf(quantile, np.maximum(freedom, LEAST_FREEDOM))
        columns = dict(zip(COLUMNS, (mean, error, mean - half, mean + half)))
        if is_ratio:
            columns = {name: np.exp(each) for name, each in columns.items()}
            columns["mean"] = np.exp(mean + error**2 / 2)
            columns["sd"] = columns["mean"] * np.sqrt(np.expm1(error**2))
        return pd.DataFrame(
            columns | {"missing_information": 1 - (sds**2).mean(0) / error**2}, index
        )

    def summary(self, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Every estimand with its interval at this ``level``, and the ``options`` of a fit's.

        ``missing_information`` is the share of the variance that is due to the imputing.
        """
        if options.get("simultaneous"):
            raise ValueError("Pooled intervals are not simultaneous. Raise their level instead.")
        if options.get("sequential") or options.get("p_values"):
            raise ValueError(
                "Pooled fits take neither sequential nor p_values. Ask an effect's p_value."
            )
        if options.get("uncorrected"):
            raise ValueError("Uncorrected estimates are not pooled. Pool fits with debias=False.")
        table = self._table(lambda fit: fit.summary(level, **options), level)
        asked = {key: each for key, each in options.items() if key in ("target", "outcome", "per")}
        for key, labels in zip(table.index, table.index.to_frame().to_dict("records")):
            if table.loc[key].notna().all():
                effect = self.effect(labels.pop("estimand"), **asked | labels)
                table.loc[key, list(COLUMNS)] = effect.mean, effect.sd, *effect.interval(level)
        return table

    def group_effects(self, by: Any, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """The effect in each group of ``by``, at this ``level``, with the ``options`` of a fit's.

        A group has no estimate unless it has one in every table.
        """
        is_ratio = _is_ratio(options.get("estimand"))
        return self._table(lambda fit: fit.group_effects(by, **options), level, is_ratio)

    def __repr__(self) -> str:
        lines = [f"Pooled over {len(self.fits)} imputations", as_text(self.summary())]
        return "\n".join([*lines, *(f"Warning: {note}" for note in self.warnings_)])


def _question(fit: Answers) -> list[Any]:
    return [
        (
            record.names,
            record.arms.shown_labels,
            record.family,
            type(record.question),
            record.question.meanings,
            len(record.kept),
        )
        for record in fit._records
    ]


def _meaning(record: Record) -> dict[str, Any]:
    """What may differ between fits of one question, and yet changes what their answers mean."""
    options = {
        k: each for k, each in vars(record.question).items() if isinstance(each, str | int | float)
    }
    return options | {
        "covariates": sorted(record.covariate_names + record.text_names),
        "clusters": record.cluster is None,
        "weights": np.ptp(record.weight) > 0,
        "design": record.randomised or "known propensity" in record.columns,
    }


def _differences(first: Record, other: Record) -> list[str]:
    meanings = _meaning(first), _meaning(other)
    found = [name for name, each in meanings[0].items() if each != meanings[1].get(name, each)]
    if len(first.y) != len(other.y):
        return found
    y = pd.DataFrame({k: each.in_units(each.y) for k, each in enumerate((first, other))})
    if y.corr().iloc[0, 1] < 0 or y.std().max() > 3 * y.std().min():
        found.append("outcome's units or direction")
    if "event" in first.columns and np.mean(first.columns["event"] == other.columns["event"]) < 0.5:
        found.append("event")
    return found


def _data(fit: Answers) -> list[pd.DataFrame]:
    """What an imputation may have filled in."""
    records = fit._records
    observed = [records[0].columns.get(name) for name in ("outcome", "dose", "event")]
    tables = [pd.DataFrame({"y": each.in_units(each.y), "z": each.z}) for each in records]
    return [records[0].covariates, *tables, *map(pd.DataFrame, observed)]


def pool(fits: Sequence[Any]) -> Pooled:
    """Combine the ``fits`` to several completed copies of one table, by Rubin's (1987) rules.

    The fits may be estimators or loaded results. The imputations must be proper: drawn at random,
    from a model that has the outcome and the treatment in it.
    """
    listed = list(fits) if isinstance(fits, Sequence) or hasattr(fits, "__next__") else []
    if len(listed) < 2 or not all(isinstance(fit, Answers) for fit in listed):
        raise ValueError("pool takes a list of two or more fits, one for each imputed table.")
    if any(_question(fit) != _question(listed[0]) for fit in listed):
        raise ValueError(
            "These fits differ in their outcome, treatment, arms or number of rows, so they are "
            "not of one table. Fit each imputation in the same way."
        )
    pairs = (pair for fit in listed[1:] for pair in zip(listed[0]._records, fit._records))
    notes = []
    if differing := list(dict.fromkeys(name for pair in pairs for name in _differences(*pair))):
        text = (
            f"These fits differ in their {', '.join(differing)}, so their estimates mean different "
            "things, and so does their average. Fit each imputation in the same way."
        )
        notes.append(Note("fits_differ", GRAVE, text))
    first, *others = map(_data, listed)
    if all(own.equals(same) for each in others for own, same in zip(each, first)):
        message = Note(
            "same_imputations",
            GRAVE,
            "These fits are of the same data, so the interval does not allow for any imputing. "
            "Draw each imputation at random, as with IterativeImputer(sample_posterior=True).",
        )
        notes.append(message)
    warn_of(notes)
    return Pooled(listed, notes)
