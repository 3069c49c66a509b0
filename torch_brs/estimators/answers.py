"""What can be asked of any fit, whatever its question."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import pandas as pd
from markupsafe import Markup

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import listing, one_of, warn_of
from torch_brs._support.notes import Note
from torch_brs.data.limits import MAX_OUTCOMES
from torch_brs.diagnostics import convergence
from torch_brs.diagnostics.bias_verdict import bias_sentences
from torch_brs.diagnostics.sensitivity import Confounder, sensitivities, sensitivity
from torch_brs.effects.contrasts import Contrast
from torch_brs.effects.effect import tails
from torch_brs.effects.record import Record
from torch_brs.report import archive, html, inference_data, spreadsheets, tables
from torch_brs.targeting.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: What makes each table, by its name.
Tables: TypeAlias = dict[str, Callable[[], pd.DataFrame]]


class Answers:
    """The methods that every result has. A subclass names its estimands, and adds its tables."""

    #: What its curve's plot shows, in a sentence, if it has one.
    _caption = ""
    #: How many of the estimands open the report, or ``None`` for all.
    _opening: ClassVar[int | None] = 1
    overlap: Callable[..., pd.DataFrame]
    balance: Callable[..., pd.DataFrame]

    def __init__(self, *records: Record) -> None:
        self._loaded = {record.names["outcome"]: Findings(record) for record in records}

    @property
    def _by_outcome(self) -> dict[str, Findings]:
        return self._loaded

    @property
    def _records(self) -> list[Record]:
        return [findings.record for findings in self._by_outcome.values()]

    @property
    def _findings(self) -> Findings:
        """Of the only outcome."""
        first, *others = self._by_outcome
        if others:
            raise ValueError(
                f"This fit has the outcomes {listing(list(self._by_outcome))}. Choose one first, "
                f"as with .for_outcome({first!r})."
            )
        return self._by_outcome[first]

    @property
    def _record(self) -> Record:
        return self._findings.record

    @property
    def outcomes_(self) -> list[str]:
        """The outcomes' names."""
        return list(self._by_outcome)

    def _outcome_named(self, outcome: Any, option: str = "outcome") -> str:
        if outcome is None and len(self.outcomes_) > 1:
            choices = listing(self.outcomes_, MAX_OUTCOMES)
            raise ValueError(f"Say which outcome you mean, with outcome=...: one of {choices}.")
        if option == "per" and len(self.outcomes_) == 1:
            raise ValueError(
                f"per={outcome!r} divides by a second outcome, and this fit has one. BRSDR fits "
                "both, as with fit(X, frame[['spend', 'visits']], ...)."
            )
        name = self.outcomes_[0] if outcome is None else str(outcome)
        return one_of(option, name, self.outcomes_)

    def _divisor(self, outcome: Any, per: Any) -> Record | None:
        if per is None:
            return None
        name = self._outcome_named(per, "per")
        if name == self._outcome_named(outcome):
            raise ValueError(f"{name!r} per {name!r} is always 1. Name another outcome as per.")
        return self._by_outcome[name].record

    @property
    def notes_(self) -> list[Note]:
        """Everything that the fit warned of, and that ``read_table`` did if it made X.

        Each has a ``code``, a ``severity`` and a ``text``.
        """
        return tables.notes_of(self._records)

    @property
    def warnings_(self) -> list[str]:
        """The texts of ``notes_``."""
        return [note.text for note in self.notes_]

    @property
    def covariates_(self) -> list[str]:
        """The columns that were adjusted for."""
        return self._records[0].covariate_names + self._records[0].text_names

    @property
    def left_out_(self) -> list[str]:
        """The columns of X that were not, as they are empty, IDs or free text, or rows too few."""
        return self._records[0].left_out

    def learner_table(self) -> pd.DataFrame:
        """Each learner's loss (out of fold, if there are folds) and its mean posterior weight."""
        return self._record.learners.copy()

    def _with_weight_sds(self, record: Record) -> Record:
        return record

    def weights(self) -> pd.DataFrame:
        """The weight that each synthesis gives to each learner at each row used.

        It is on the input's index. The columns are by synthesis and learner, as the rows of
        ``learner_table`` are, and each has the posterior ``mean`` and ``sd``. A yes/no response is
        blended as a logit. A result that was saved before release 0.4.0 has no SDs.
        """
        return tables.weights(self._with_weight_sds(self._record))

    def training_curves(self) -> pd.DataFrame:
        """Each network's loss on its training and its validation rows, every 20 steps.

        There is a row for each role, learner, network and step. Losses are in the units of
        ``learner_table``, or are your own loss. ``weight_decay`` is the one that was chosen.
        """
        return tables.training_curves(self._record)

    def nuisances(self) -> pd.DataFrame:
        """The posterior means for each row used, on the input's index.

        The columns are ``mu0``, ``mu1`` and ``propensity``. With several arms they are ``mu[a]``
        and ``propensity[a]`` for each arm a. Where outcomes are modelled as missing,
        ``observation`` is the probability of having one. An instrument's fit also has
        ``treatment0`` and ``treatment1``, the probabilities of treatment. None of them holds the
        correction for a bias that the learners share. Other questions' results say what theirs are.
        """
        return tables.nuisances(self._record)

    def bias_check(self) -> pd.DataFrame:
        """Estimates of the bias that the learners' errors leave in the main estimand.

        The row ``correction`` is what ``debias`` has taken off, and ``extrapolation`` the part of
        it that rests on an assumption. The others are what the residuals still show: among
        ``quadratic`` functions, in the table of the worst ``pair`` of covariates, and along
        whatever else the search finds, whose ``covariates`` are named. ``bias`` and its standard
        error ``se`` are in the outcome's units, ``z`` is their ratio, and ``in_sds`` is the bias in
        SDs of the effect. A row that is ``doubtful`` gave a warning. No check can see a confounder
        that is not among the covariates.
        """
        return tables.bias_check(self._record)

    def convergence(self) -> pd.DataFrame:
        """R-hat and effective size of the estimands and of every parameter of the syntheses."""
        return convergence.convergence(self._record)

    def to_arviz(self) -> Any:
        """The draws as an ``InferenceData`` or, from ArviZ 1 on, a ``DataTree``.

        It needs the ``arviz`` extra.
        """
        return inference_data.to_arviz(self._record)

    def _to_save(self, record: Record) -> Record:
        """With all that is otherwise worked out only when it is asked for."""
        return self._with_weight_sds(record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the findings to ``path`` for ``load``. It holds the data's rows, but no learner."""
        archive.save(list(map(self._to_save, self._records)), path)

    @staticmethod
    def _group_effects(
        findings: Findings,
        by: Any,
        contrasts: list[Contrast],
        level: float,
        per: Record | None = None,
    ) -> pd.DataFrame:
        tails(level)
        notes: list[Note] = []
        table = findings.group_effects(by, contrasts, level, notes, per)
        warn_of(notes)
        return table

    def _sensitivity(
        self, contrasts: list[Contrast], level: float, confounder: Confounder
    ) -> pd.Series | pd.DataFrame:
        if len(contrasts) > 1:
            return sensitivities(self._record, contrasts, level, confounder)
        return sensitivity(self._record, contrasts[0], level, confounder)

    def _headline(self, record: Record, target: str = "population") -> str:
        return tables.headline(record, target)

    def _adjustment(self, record: Record, most: int | None = tables.MOST_NAMED) -> list[str]:
        return tables.adjustment(record, most)

    def _own_tables(self) -> Tables:
        """Those that only its question has."""
        return {}

    def _plot_curve(self) -> Figure:
        raise NotImplementedError

    def _weighting(self) -> Tables:
        """Unless its question has no weights to show."""
        record = self._record
        if (
            record.has_nuisances_by_arm
            or record.question.balancing_weights(record.data()) is not None
        ):
            return {"overlap": self.overlap, "balance": self.balance}
        return {}

    def _all_tables(self, target: str = "population") -> Tables:
        return {
            "summary": lambda: tables.summary(self._record, 0.95, target),
            **self._own_tables(),
            "learners": self.learner_table,
            **self._weighting(),
            "convergence": self.convergence,
        }

    def _export(
        self, path: str | os.PathLike[str], table: Any, by_outcome: Sequence[Tables]
    ) -> None:
        def make(name: str) -> pd.DataFrame:
            parts = {outcome: each[name]() for outcome, each in zip(self.outcomes_, by_outcome)}
            return pd.concat(parts, names=["outcome"]) if len(parts) > 1 else parts.popitem()[1]

        spreadsheets.write_tables(path, table, list(by_outcome[0]), make)

    def _text(
        self,
        groups: pd.DataFrame | None = None,
        target: str = "population",
        record: Record | None = None,
    ) -> str:
        record = record or self._record
        lines = [
            self._headline(record, target),
            tables.as_text(tables.summary(record, 0.95, target)),
        ]
        lines += bias_sentences(record) + self._adjustment(record)
        return "\n".join(lines if groups is None else [*lines, "", tables.as_text(groups)])

    def _detail(
        self,
        groups: pd.DataFrame | None,
        target: str = "population",
        like: Any = None,
        **sections: Any,
    ) -> Markup:
        """The report's part on the only outcome."""
        own = {name: table for name, make in self._own_tables().items() if len(table := make())}
        sections = (
            {
                "own_tables": own,
                "overlap": self.overlap() if self._weighting() else None,
            }
            | html.sections_on_confounding(self._record, like)
            | sections
        )
        return html.detail(self._findings, groups, target, **sections)

    def _write_report(
        self,
        path: str | os.PathLike[str],
        details: Sequence[Markup],
        target: str = "population",
        **parts: Any,
    ) -> None:
        first, *others = records = self._records
        headline = (
            tables.headline(first, target, self.outcomes_)
            if others
            else self._headline(first, target)
        )
        if self._caption:
            parts |= {"caption": self._caption, "curve": html.as_source(self._plot_curve())}
        page = html.page(
            records,
            target,
            self._opening,
            headline=headline,
            adjustment=self._adjustment(first, None),
            details=dict(zip(self.outcomes_, details)),
            **parts,
        )
        write_atomically(path, page.encode())

    def __repr__(self) -> str:
        pages = [self._text(record=record) for record in self._records]
        return "\n".join([*pages, *(f"Warning: {note}" for note in self.warnings_)])

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        parts = [
            Markup("<p><b>{}</b></p>{}<p>{}</p>").format(
                self._headline(record),
                html.table_html(tables.summary(record, 0.95)),
                " ".join(bias_sentences(record) + self._adjustment(record)),
            )
            for record in self._records
        ]
        notes = Markup("").join(map(Markup("<li>{}</li>").format, self.warnings_))
        return str(Markup("").join(parts) + Markup("<ul>{}</ul>").format(notes))
