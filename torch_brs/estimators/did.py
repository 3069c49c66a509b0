"""``BRSDiD``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from torch_brs._support.checks import one_of, whole_number
from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.further import Further
from torch_brs.data.panel import read_panel
from torch_brs.estimators.curve_result import CurveResult
from torch_brs.estimators.curves import CurveEstimator
from torch_brs.fitting.curves import Asked
from torch_brs.questions.did import CONTROL_GROUPS, DifferenceInDifferences
from torch_brs.questions.did_cells import Cells, cell_index, earlier_trends, periods_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DiDResult(CurveResult):
    """The findings of ``BRSDiD``, which has all of these methods. ``load`` returns one.

    An ``estimand`` is ``"att"``, the average effect over all treated units in all their treated
    periods, or ``"att_by_cohort"``, which first averages each cohort over its periods, so that
    every treated unit counts once. Groups go by each unit's earliest row.
    """

    _asks = DifferenceInDifferences
    _caption = "The effect in each period since the treatment began. Before it, all should be 0."

    @property
    def _cells(self) -> Cells:
        return self._once("cells", self._question.cells)

    def event_study(self, level: float = 0.95, simultaneous: bool = True) -> pd.DataFrame:
        """The effect by the number of periods since the treatment began, which is 0 in its first.

        Each is relative to the base period, which has no row. Earlier rows should be 0. A row
        averages the cohorts that are seen for so long, so later ones are about fewer cohorts.
        """
        found = self._cells.by_period_since_adoption()
        index = pd.Index(found, name="since_adoption")
        return self._table(found.values(), index, level, simultaneous)

    def cohort_effects(
        self, level: float = 0.95, simultaneous: bool = False, by_period: bool = True
    ) -> pd.DataFrame:
        """The effect on each cohort in each of its treated periods or, without ``by_period``, in
        all of them together. A cohort is named by its first treated period.
        """
        cells = self._cells
        rows = self._rows
        if not by_period:
            found = cells.by_cohort()
            index = periods_of(rows)[list(found)].rename("cohort")
            return self._table(found.values(), index, level, simultaneous)
        after = cells.since_adoption >= 0
        index = cell_index(rows, np.column_stack([cells.cohort, cells.period])[after])
        return self._table(cells.effect.T[after], index, level, simultaneous)

    def pre_trends(self) -> pd.Series:
        """A test that the trends were parallel before the treatment.

        ``statistic`` is the largest |t| among the event study's rows before the base period, and
        ``p_value`` how often chance alone would exceed it. Both are NaN if there is no such row.
        """
        found = earlier_trends(self._rows, self._cells, self._question.anticipation)
        return pd.Series(found, ["statistic", "p_value"], name="pre_trends")

    def _point(self, curve: str, at: float) -> pd.Series:
        if curve != "event_study":
            return super()._point(curve, at)
        return self.event_study(simultaneous=False).loc[at]

    def _own_tables(self) -> dict[str, Callable[[], pd.DataFrame]]:
        return {
            "event study": self.event_study,
            "earlier trends": lambda: self.pre_trends().to_frame().T.dropna().rename_axis("test"),
            "cohorts": self.cohort_effects,
        }

    def _plot(self) -> Figure:
        from torch_brs.report.curve_plots import Curve, Panel, plot_curves

        tables = self.event_study(simultaneous=False), self.event_study()
        for table in tables:
            table.loc[-1 - self._question.anticipation] = 0.0
        panel = Panel(f"effect on {self._question.names['outcome']}", {"": Curve(*tables, True)})
        return plot_curves("periods since the treatment began", [panel])

    def _comparison(self) -> str:
        names = self._question.names
        others = self._question.control_group.replace("_", " ")
        return f"{names['treatment']} (against the {others}) on {names['outcome']}"

    def _size(self) -> str:
        rows = self._rows
        periods = len(rows["outcome"])
        treated = rows.people[rows["cohort"] < periods].sum()
        return f"{periods:,} periods of {rows.people.sum():,.0f} units ({treated:,.0f} treated)"


class BRSDiD(CurveEstimator, DiDResult):
    """Differences in differences, for a panel in which units take up a treatment and keep it.

    Without it, the treated would have had to change as the comparison units with the same
    covariates did. It takes the options of ``BRSDR``. The ``outcome_learners`` predict a change in
    the outcome, and the ``propensity_learners`` being in a cohort. Once fitted, it answers as a
    ``DiDResult``, and ``n_`` counts its units.

    Parameters
    ----------
    control_group
        ``"never_treated"``, or ``"not_yet_treated"``, which adds the units that are treated later.
    anticipation
        For how many periods before its treatment a unit may react to it.
    """

    _needs = "unit", "time"

    def __init__(
        self, *, control_group: str = "never_treated", anticipation: int = 0, **options: Any
    ) -> None:
        super().__init__(**options)
        self.control_group = control_group
        self.anticipation = anticipation

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        question = DifferenceInDifferences(
            one_of("control_group", self.control_group, CONTROL_GROUPS),
            whole_number("anticipation", self.anticipation, 0),
        )
        notes: list[Note] = []
        panel, units, index = read_panel(given, self.family, self.missing == "error", notes)
        study = self._study(units, units["y"], units["treatment"], Further(asks="did"), seed)
        unit = np.flatnonzero(study.kept)[study.origin]
        kept = pd.Series(False, index)
        kept.iloc[panel.first_row] = study.kept.to_numpy()
        study = replace(study, kept=kept, notes=notes + study.notes)
        columns = {"outcome": panel.outcome[:, unit], "cohort": panel.cohort[unit]}
        return Asked(question, study, columns, {"periods": pd.DataFrame({"period": panel.periods})})

    @leaving_no_trace()
    def fit(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        unit: Any = None,
        time: Any = None,
        *,
        sample_weight: Any = None,
        frequency_weight: Any = None,
        clusters: Any = None,
        treated: Any = None,
        event: Any = None,
        inputs: Any = None,
    ) -> Self:
        """Fit to a table with a row for each unit and period. Some may be absent.

        Any column may be given as the name of one in X.

        Parameters
        ----------
        X
            The covariates, or ``None``. Each unit's earliest row gives them, as it does its weight.
        treatment
            Whether the unit is treated in that period.
        unit
            A label for each unit. Its rows may depend on each other.
        time
            The period: a number, a date or an ordered category.
        clusters
            A label that whole units share if they may depend on each other, such as their state.
        y, sample_weight, frequency_weight, treated, event, inputs
            As for ``BRSDR.fit``.
        """
        return self._fit_to(locals())
