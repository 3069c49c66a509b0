"""What can be asked of a fit, whether it was just made or was loaded from a file."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import warn_of
from torch_brs._support.process import leaving_no_trace
from torch_brs.diagnostics import convergence, overlap, sensitivity
from torch_brs.effects.effect import Effect, tails
from torch_brs.effects.groups import group_effects
from torch_brs.effects.record import Record
from torch_brs.report import archive, html, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A fit's findings. ``BRSDR`` has all of these methods, and ``load`` returns one of these.

    Every answer is a fixed function of the fit: asking twice gives the same one.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def _fitted(self) -> Record:
        return self._record

    @property
    def warnings_(self) -> list[str]:
        """Everything that the fit warned of."""
        return list(self._fitted.notes)

    def effect(self, estimand: str = "ate") -> Effect:
        """The posterior of "ate", "att", "atc", "ato", "mean1" or "mean0".

        A binary outcome also has "risk_difference" (that is, "ate"), "risk_ratio" and "odds_ratio".
        """
        return self._fitted.effect(estimand)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Every estimand's mean, SD, interval, R-hat and effective size."""
        return tables.summary(self._fitted, level)

    def group_effects(self, by: Any, estimand: str = "ate", level: float = 0.95) -> pd.DataFrame:
        """The estimand within each group. ``by`` is a covariate's name, or a label for each row."""
        tails(level)
        notes: list[str] = []
        table = group_effects(self._fitted, by, estimand, level, notes)
        warn_of(notes)
        return table

    def comparators(self, estimand: str = "ate", level: float = 0.95) -> pd.DataFrame:
        """Plug-in AIPW with each single learner and with their fixed averages, beside BRS."""
        return tables.comparators(self._fitted, estimand, level)

    def learner_table(self) -> pd.DataFrame:
        """Each learner's loss (out of fold, if there are folds) and its mean posterior weight."""
        return self._fitted.learners.copy()

    def nuisances(self) -> pd.DataFrame:
        """Posterior means of μ0, μ1 and the propensity for each row used, on the input's index."""
        record = self._fitted
        mu0, mu1 = record.in_units("mean", record.means[:2])
        columns = {"mu0": mu0, "mu1": mu1, "propensity": record.means[2]}
        return pd.DataFrame(columns, record.covariates.index)

    def overlap(self, estimand: str = "ate") -> pd.DataFrame:
        """For each arm: the span of its propensities, clipped counts and effective sample size."""
        return overlap.overlap(self._fitted, estimand)

    def balance(self, estimand: str = "ate") -> pd.DataFrame:
        """Standardised mean differences of the covariates, before and after weighting."""
        return overlap.balance(self._fitted, estimand)

    def convergence(self) -> pd.DataFrame:
        """R-hat and effective size of the estimands and of every parameter of the syntheses."""
        return convergence.convergence(self._fitted)

    def sensitivity(self, estimand: str = "ate", level: float = 0.95) -> pd.Series:
        """The robustness value of a difference, or the E-value of a ratio."""
        return sensitivity.sensitivity(self._fitted, estimand, level)

    @leaving_no_trace()
    def plot(
        self, kind: str = "posterior", estimand: str = "ate", covariate: str | None = None
    ) -> Figure:
        """Draw "posterior", "forest", "overlap", "balance", "trace" or "weights"."""
        from torch_brs.report.plots import plot

        return plot(self._fitted, kind, estimand, covariate)

    def to_arviz(self) -> Any:
        """The draws as an ArviZ ``InferenceData``."""
        return convergence.to_arviz(self._fitted)

    @leaving_no_trace()
    def report(self, path: str | os.PathLike[str], by: Any = None) -> None:
        """Write one self-contained HTML page, with effects by group if ``by`` is given."""
        groups = None if by is None else self.group_effects(by)
        write_atomically(path, html.page(self._fitted, groups).encode())

    @leaving_no_trace()
    def export(self, path: str | os.PathLike[str], table: str | pd.DataFrame | None = None) -> None:
        """Write tables for a spreadsheet: all to an .xlsx, or the summary to a .csv.

        ``table`` picks one by name, or is a frame of your own. Text is never run as a formula.
        """
        tables.export(self._fitted, path, table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the findings to one file for ``load``. It holds the data's rows, but no learner."""
        archive.save(self._fitted, path)

    def _text(self) -> str:
        return f"{html.headline(self._fitted)}\n{tables.as_text(self.summary())}"

    def __repr__(self) -> str:
        return "\n".join([self._text(), *(f"Warning: {note}" for note in self._fitted.notes)])

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _repr_html_(self) -> str:
        return html.brief_html(self._fitted)


def load(path: str | os.PathLike[str]) -> Result:
    """Read what ``save`` wrote. It answers all that the estimator did, except ``predict``."""
    return Result(archive.load(path))
