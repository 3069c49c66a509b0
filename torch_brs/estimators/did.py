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
from torch_brs.data.cross_sections import read_sections
from torch_brs.data.further import Further
from torch_brs.data.panel import read_panel
from torch_brs.effects.record import Record
from torch_brs.estimators.answers import Tables
from torch_brs.estimators.question import (
    Asked,
    CurveResult,
    QuestionEstimator,
    as_points,
    table_of,
)
from torch_brs.questions import did_checks
from torch_brs.questions.cross_sections import CrossSections
from torch_brs.questions.did import DifferenceInDifferences
from torch_brs.questions.did_cells import earlier_trends
from torch_brs.questions.staggered import CONTROL_GROUPS
from torch_brs.questions.trend_bounds import trend_bounds
from torch_brs.report import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DiDResult(CurveResult, answers=[DifferenceInDifferences, CrossSections]):
    """The findings of ``BRSDiD``, which has all of these methods. ``load`` returns one.

    An ``estimand`` is ``"att"``, the average effect over all treated units in all their treated
    periods, or ``"att_by_cohort"``, which first averages each cohort over its periods, so that
    every treated unit counts once. Groups go by each unit's earliest row. ``nuisances`` has each
    cell's expected change and propensity, and ``balance`` is over all the treated periods. In
    cross-sections a unit is a row, and ``nuisances`` has its untreated outcome for each cohort.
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

    def _within(self, window: Any) -> np.ndarray:
        """The periods since adoption that are seen in a ``window``."""
        since = np.unique(self._question.since_adoption)
        if window is None:
            return since
        ends = as_points("window", window)
        if len(ends) != 2 or not ((since >= ends[0]) & (since <= ends[1])).any():
            raise ValueError(
                f"window must be the first and the last period to show, from {since[0]} to "
                f"{since[-1]}, such as (-3, 2); got {window!r:.60}."
            )
        return since[(since >= ends[0]) & (since <= ends[1])]

    def event_study(
        self,
        level: float = 0.95,
        simultaneous: bool = True,
        *,
        window: Any = None,
        balanced: bool = False,
    ) -> pd.DataFrame:
        """The effect by the number of periods since the treatment began, which is 0 in its first.

        Each is relative to the base period, which has no row. Earlier rows should be 0. A row
        averages the cohorts that are seen for so long, so later ones are about fewer cohorts.
        ``units`` counts the treated units behind each.

        ``window`` is the first and the last period to show, such as (-3, 2). With ``balanced``,
        only the cohorts that are seen in all of those count, each with one weight throughout. A
        change along the curve is then no change in whom it is about.
        """
        record, question, shown = self._record, self._question, self._within(window)
        held: Any = record
        counts = np.ones(len(question.cells), bool)
        if balanced:
            question = replace(question, balanced=shown.tolist())
            if not (counts := question.in_balance()).any():
                raise ValueError(
                    f"No cohort is seen in every period from {shown[0]} to {shown[-1]}. Give a "
                    "shorter window."
                )
            held = replace(record, question=question).held(record.adjusted())
        is_shown = np.isin(np.unique(question.since_adoption), shown)
        posterior = self._posterior("event study", held)[:, is_shown]
        table = table_of(posterior, pd.Index(shown, name="since_adoption"), level, simultaneous)
        if record.is_of_an_earlier_release:
            return table
        treated = self.overlap().treated * counts
        return table.assign(units=treated.groupby(question.since_adoption).sum())

    def trend_bounds(self, times: Any = (0, 0.5, 1, 2), level: float = 0.95) -> pd.DataFrame:
        """What is left of the ``"att"`` if the trends were not parallel.

        After the treatment, the sides may drift apart from one period to the next by so many
        ``times`` the most that they did before it. Each row has the ``least`` and the ``greatest``
        estimate, and the interval from ``lower`` to ``upper``. That needs two periods before the
        treatment, and the table is otherwise empty.
        """
        if (multiples := as_points("times", times)).min() < 0:
            raise ValueError(f"times must not be negative; got {times!r:.60}.")
        return trend_bounds(self._record, multiples.tolist(), level)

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
        data = self._record.data()
        return pd.DataFrame(did_checks.overlap(data, self._question.cohorts(data)), self._cells)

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
            "if trends are not parallel": self.trend_bounds,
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
        units = "units" if isinstance(self._question, DifferenceInDifferences) else "rows in all"
        ever = "treated" if units == "units" else "in treated groups"
        return (
            f"Effect of {record.names['treatment']} (against the {others}) on "
            f"{record.names['outcome']}: {periods:,} periods of {record.people.sum():,} {units} "
            f"({treated:,} {ever}){tables.in_clusters(record)}"
        )


class BRSDiD(QuestionEstimator, DiDResult):
    """Differences in differences, where units or groups take up a treatment and keep it.

    The table is a panel, or has other people in each period. Without the treatment, the treated
    would have had to change as the comparison units with the same covariates did.

    It takes the options of ``BRSDR``. The ``outcome_learners`` predict a change in
    the outcome, and the ``propensity_learners`` being in a cohort. Once fitted, it answers as a
    ``DiDResult``, and ``n_`` counts its units.

    Parameters
    ----------
    control_group
        ``"never_treated"``, or ``"not_yet_treated"``, which adds the units that are treated later.
    anticipation
        For how many periods before its treatment a unit may react to it.
    """

    _needs: ClassVar = ["y", "treatment", "time"]
    _refuses: ClassVar = {"propensity": "each cell has its own, of being in its cohort"}

    def __init__(
        self, *, control_group: str = "never_treated", anticipation: int = 0, **options: Any
    ) -> None:
        super().__init__(**options)
        self.control_group = control_group
        self.anticipation = anticipation

    def _read_sections(self, given: Mapping[str, Any], seed: int, notes: list[Note]) -> Asked:
        periods, columns, table = read_sections(given, notes)
        further = Further(checks_arms=False, cohorts=columns["cohort"])
        reading = {"family": self.family, "event": given["event"]}
        study = self._study(table, table["y"], table["treatment"], further, seed, **reading)
        rows = np.flatnonzero(study.kept)[study.origin]
        columns = {"outcome": study.y} | {name: each[rows] for name, each in columns.items()}
        settings = self.control_group, self.anticipation, list(map(str, periods))
        question = CrossSections(*settings, is_binary=study.family == "bernoulli")
        study = replace(study, notes=notes + study.notes)
        return Asked(question, study, columns, pd.DataFrame({"period": periods}))

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        control_group = one_of("control_group", self.control_group, CONTROL_GROUPS)
        anticipation = whole_number("anticipation", self.anticipation, 0)
        if (given["unit"] is None) == (given["group"] is None):
            raise ValueError(
                "BRSDiD.fit needs 'unit' for a panel, or 'group' if each period has other people. "
                "Pass one of them by name."
            )
        notes: list[Note] = []
        if given["group"] is not None:
            return self._read_sections(given, seed, notes)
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
        group: Any = None,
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
        group
            In the place of ``unit``, if each period has other people: the label of those who are
            treated together, such as their state. X then has each row's own covariates.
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
