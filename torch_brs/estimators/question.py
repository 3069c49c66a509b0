"""The estimator and the result of any ``Question`` about two arms."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import listing, one_of, warn_of
from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.further import Further
from torch_brs.diagnostics.overlap import overlap
from torch_brs.effects import groups
from torch_brs.effects.contrasts import Contrast, derived
from torch_brs.effects.effect import Effect, tails
from torch_brs.effects.question import Question
from torch_brs.estimators.answers import Answers
from torch_brs.estimators.base import Estimator
from torch_brs.report import html, spreadsheets, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOTS = ("posterior", "overlap", "balance", "trace", "training", "weights")
FOR_ANY_QUESTION = (
    "sample_weight",
    "frequency_weight",
    "clusters",
    "event",
    "inputs",
    "propensity",
)


class QuestionResult(Answers):
    """Its methods' ``estimand`` is one of the question's, and by default the first."""

    def _contrast(self, estimand: str | None = None) -> Contrast:
        question = self._record.question
        assert question is not None
        return derived(self._record.arms, question, estimand or next(iter(question.meanings)))

    def _own_tables(self) -> dict[str, Callable[[], pd.DataFrame]]:
        """Any further ones for the report and the workbook, by name."""
        return {}

    def effect(self, estimand: str | None = None) -> Effect:
        """The posterior of one ``estimand``."""
        return self._record.effect(self._contrast(estimand))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Every estimand's estimate, SD, interval at this ``level``, R-hat and effective size."""
        return tables.summary(self._record, level)

    def group_effects(
        self, by: Any, estimand: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The ``estimand`` within each group, with its interval at this ``level``.

        ``by`` is a covariate's name, or a label for each row. The column ``note`` says why a group
        has no estimate, or a doubtful one.
        """
        tails(level)
        notes: list[Note] = []
        labels = groups.labels_of(self._record, by, notes)
        table = groups.group_effects(self._record, labels, [self._contrast(estimand)], level, notes)
        warn_of(notes)
        return table

    def overlap(self) -> pd.DataFrame:
        """For each arm: its size, its effective size after weighting, and its propensities."""
        return overlap(self._record, [self._contrast()])

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences between the arms, before and after weighting."""
        return tables.balances(self._record, [self._contrast()])

    @leaving_no_trace()
    def plot(
        self, kind: str = "posterior", estimand: str | None = None, covariate: str | None = None
    ) -> Figure:
        """Draw a ``kind`` of plot: an ``estimand``'s "posterior" or "trace", "overlap", "balance",
        the networks' "training", or the learners' "weights" along a ``covariate``.
        """
        from torch_brs.report.plots import plot

        one_of("The plot's kind", kind, PLOTS)
        return plot(self._findings, kind, [self._contrast(estimand)], covariate)

    def to_text(self, by: Any = None) -> str:
        """What was compared, the summary, the covariates, and any effects ``by`` group."""
        return tables.as_page(self._record, None if by is None else self.group_effects(by))

    @leaving_no_trace()
    def report(self, path: str | os.PathLike[str], by: Any = None) -> None:
        """Write one self-contained HTML page to ``path``, with any effects ``by`` group."""
        by_group = None if by is None else self.group_effects(by)
        own = {name: make() for name, make in self._own_tables().items()}
        page = html.page([self._findings], [by_group], "population", False, own)
        write_atomically(path, page.encode())

    @leaving_no_trace()
    def export(self, path: str | os.PathLike[str], table: str | pd.DataFrame | None = None) -> None:
        """Write all tables to a ``path`` that ends in .xlsx, or the summary to a .csv.

        ``table`` picks one by name, or is a frame of your own.
        """
        spreadsheets.export(self._records, path, table, "population", self._own_tables())


class QuestionEstimator(Estimator, QuestionResult):
    """A subclass sets ``question``. It takes the options of ``BRSDR``."""

    question: Question

    @leaving_no_trace()
    def fit(self, X: Any, y: Any, treatment: Any = None, **given: Any) -> Self:
        """As ``BRSDR.fit``, with the question's further columns by their names."""
        return self._ask(X, y, {"treatment": treatment} | given)

    def _ask(self, X: Any, y: Any, given: Mapping[str, Any]) -> Self:
        return self._fit_to(X, y, **self._arguments(y, given))

    def _arguments(self, y: Any, given: Mapping[str, Any]) -> dict[str, Any]:
        """From those of ``fit`` to those of ``_analyses``."""
        question = self.question
        rest = dict(given)
        names = question.assigned.column, *question.columns
        columns = {name: rest.pop(name, None) for name in names}
        if absent := [name for name, values in ({"y": y} | columns).items() if values is None]:
            raise ValueError(f"{type(self).__name__}.fit needs {listing(absent)}. Pass it by name.")
        arms = columns.pop(question.assigned.column)
        yes = {option: rest.pop(option, None) for option in question.binary.values()}
        treated = rest.pop(question.assigned.words[1], None)
        if unknown := [name for name in rest if name not in FOR_ANY_QUESTION]:
            raise ValueError(f"{type(self).__name__}.fit takes no {listing(unknown)}. Remove it.")
        further = Further(question.assigned, columns, question.binary, yes)
        return rest | {"arms": arms, "question": question, "further": further, "treated": treated}
