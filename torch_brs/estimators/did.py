"""``BRSDiD``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from torch_brs._support.checks import one_of, whole_number
from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data.further import Further
from torch_brs.data.panel import read_panel
from torch_brs.effects.record import Record
from torch_brs.estimators.answers import Tables
from torch_brs.estimators.question import (
    Asked,
    CurveResult,
    QuestionEstimator,
    table_of,
)
from torch_brs.questions.did import CONTROL_GROUPS, DifferenceInDifferences
from torch_brs.questions.did_cells import earlier_trends
from torch_brs.report import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DiDResult(CurveResult, answers=DifferenceInDifferences):
    """The findings of ``BRSDiD``, which has all of these methods. ``load`` returns one.

    An ``estimand`` is ``"att"``, the average effect over all treated units in all their treated
    periods, or ``"att_by_cohort"``, which first averages each cohort over its periods, so that
    every treated unit counts once. Groups go by each unit's earliest row. ``nuisances`` has each
    cell's expected change and propensity, and ``balance`` is over all the treated periods.
    """

    _caption = "The effect in each period since the treatment began. Before it, all should be 0."

    @property
    def _periods(self) -> pd.Index:
        assert self._record.labels is not None
        return pd.Index(self._record.labels["period"])

    @property
    def _cells(self) -> pd.MultiIndex:
        levels = [self._periods[each] for each in np.transpose(self._question.cells)]
        return pd.MultiIndex.from_arrays(levels, names=["cohort", "period"])

    def event_study(self, level: float = 0.95, simultaneous: bool = True) -> pd.DataFrame:
        """The effect by the number of periods since the treatment began, which is 0 in its first.

        Each is relative to the base period, which has no row. Earlier rows should be 0. A row
        averages the cohorts that are seen for so long, so later ones are about fewer cohorts.
        ``units`` counts the treated units behind each.
        """
        index = pd.Index(np.unique(self._question.since_adoption), name="since_adoption")
        table = table_of(self._posterior("event study"), index, level, simultaneous)
        if self._record.is_of_an_earlier_release:
            return table
        treated = self.overlap().treated
        return table.assign(units=treated.groupby(self._question.since_adoption).sum())

    def cohort_effects(
        self, level: float = 0.95, simultaneous: bool = False, by_period: bool = True
    ) -> pd.DataFrame:
        """The effect on each cohort in each of its treated periods or, without ``by_period``, in
        all of them together. A cohort is named by its first treated period.
        """
        cells = self._cells[self._question.since_adoption >= 0]
        if by_period:
            return table_of(self._posterior("cells"), cells, level, simultaneous)
        return table_of(self._posterior("cohorts"), cells.unique("cohort"), level, simultaneous)

    def overlap(self) -> pd.DataFrame:
        """For each cell: its units, and the effective number of those that it is compared with."""
        return pd.DataFrame(self._question.overlap(self._record.data()), self._cells)

    def pre_trends(self) -> pd.Series:
        """A test that the trends were parallel before the treatment.

        ``statistic`` is the largest |t| among the event study's rows before the base period, and
        ``p_value`` how often chance alone would exceed it. Both are NaN if there is no such row.
        """
        found = earlier_trends(self._question.before_the_base(self._record.draws))
        return pd.Series(found, ["statistic", "p_value"], name="pre_trends")

    def _point(self, curve: str, at: float, level: float) -> pd.Series:
        if curve != "event_study":
            return super()._point(curve, at, level)
        return self.event_study(level=level, simultaneous=False).loc[at]

    def _own_tables(self) -> Tables:
        return {
            "event study": self.event_study,
            "earlier trends": lambda: self.pre_trends().to_frame().T.dropna().rename_axis("test"),
            "cohorts": self.cohort_effects,
        }

    def _plot_curve(self) -> Figure:
        from torch_brs.report.curve_plots import Curve, Panel, plot_curves

        both = self.event_study(simultaneous=False), self.event_study()
        for table in both:
            table.loc[-1 - self._question.anticipation] = 0.0
        curve = Curve(*both, True, both[0].get("units"))
        panel = Panel(f"effect on {self._record.names['outcome']}", {"": curve})
        return plot_curves("periods since the treatment began", [panel])

    def _headline(self, record: Record, target: str = "population") -> str:
        others = self._question.control_group.replace("_", " ")
        periods = len(self._periods)
        treated = record.people[record.columns["cohort"] < periods].sum()
        return (
            f"Effect of {record.names['treatment']} (against the {others}) on "
            f"{record.names['outcome']}: {periods:,} periods of {record.people.sum():,} units "
            f"({treated:,} treated){tables.in_clusters(record)}"
        )


class BRSDiD(QuestionEstimator, DiDResult):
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

    _needs: ClassVar = ["y", "treatment", "unit", "time"]
    _refuses: ClassVar = {"propensity": "each cell has its own, of being in its cohort"}

    def __init__(
        self, *, control_group: str = "never_treated", anticipation: int = 0, **options: Any
    ) -> None:
        super().__init__(**options)
        self.control_group = control_group
        self.anticipation = anticipation

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        control_group = one_of("control_group", self.control_group, CONTROL_GROUPS)
        anticipation = whole_number("anticipation", self.anticipation, 0)
        notes: list[Note] = []
        panel, units, index = read_panel(given, self.family, self.missing == "error", notes)
        further = Further(checks_arms=False, knows_censoring=True, cohorts=panel.cohort)
        study = self._study(units, units["y"], units["treatment"], further, seed)
        unit = np.flatnonzero(study.kept)[study.origin]
        kept = pd.Series(False, index)
        kept.iloc[panel.first_row] = study.kept.to_numpy()
        study = replace(
            study, kept=kept, notes=notes + study.notes, has_a_known_order=panel.is_sorted
        )
        columns = {"outcome": panel.outcome[:, unit], "cohort": panel.cohort[unit]}
        periods = list(map(str, panel.periods))
        question = DifferenceInDifferences(control_group, anticipation, periods)
        return Asked(question, study, columns, pd.DataFrame({"period": panel.periods}))

    @leaving_no_trace()
    def fit(  # type: ignore[override]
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
        propensity: Any = None,
        control: Any = None,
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
        propensity
            It is refused, as each cell has its own.
        y, sample_weight, frequency_weight, treated, control, event, inputs
            As for ``BRSDR.fit``.
        """
        return self._fit_to(locals())
