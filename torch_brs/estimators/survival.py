"""``BRSSurvival``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from torch_brs._support.process import leaving_no_trace
from torch_brs.data import event_times
from torch_brs.data.dates import as_days, holds_durations
from torch_brs.data.frames import as_series, rows_named, take_named
from torch_brs.data.further import Further
from torch_brs.effects.record import Record
from torch_brs.estimators.answers import Tables
from torch_brs.estimators.question import (
    POINTS,
    Asked,
    CurveResult,
    QuestionEstimator,
    as_points,
    table_of_arms,
)
from torch_brs.questions.survival import Survival
from torch_brs.report import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A plot has more points than a table, to show the steps.
PLOTTED_POINTS = 101


class SurvivalResult(CurveResult, answers=Survival):
    """The findings of ``BRSSurvival``, which has all of these methods. ``load`` returns one.

    An ``estimand`` is ``"rmst"``, the effect on the restricted mean survival time: the mean time
    without the event, up to the horizon. ``"survival"`` is the effect on the probability of having
    had no event by then. ``"rmst1"``, ``"rmst0"``, ``"survival1"`` and ``"survival0"`` are the same
    if all were treated, or none. ``nuisances`` has the propensity, and each arm's probabilities of
    surviving and of staying uncensored up to the horizon.
    """

    _caption = "Survival if all were treated and if none were, and the difference."
    _opening = 2

    def _usual_points(self) -> list[np.ndarray]:
        horizon = self._question.horizon
        return [np.linspace(0, horizon, POINTS)[1:], np.linspace(0, horizon, PLOTTED_POINTS)]

    def overlap(self) -> pd.DataFrame:
        """For each arm: its effective size after weighting, its propensities, and its events."""
        return super().overlap().assign(**self._question.counts(self._record.data()))

    def curve(
        self, at: Any = None, level: float = 0.95, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Survival ``at`` some times, by default at twenty even steps up to the horizon.

        The outer index is ``"control"``, ``"treated"`` and their ``"difference"``. An arm's
        survival and its interval are held between 0 and 1.
        """
        horizon = self._question.horizon
        times = self._usual_points()[0] if at is None else as_points("at", at)
        if times.min() < 0 or times.max() > horizon:
            raise ValueError(
                f"at must lie between 0 and the horizon, {horizon:g}. For later times, fit again "
                "with a later horizon."
            )
        table = table_of_arms(self._curve(times), pd.Index(times, name="time"), level, simultaneous)
        table.iloc[: 2 * len(times)] = table.iloc[: 2 * len(times)].clip(0, 1)
        return table

    def _point(self, curve: str, at: float, level: float) -> pd.Series:
        if curve != "curve":
            return super()._point(curve, at, level)
        return self.curve(at, level=level).iloc[-1]

    def _own_tables(self) -> Tables:
        return {"curves": self.curve}

    def _plot_curve(self) -> Figure:
        from torch_brs.report.curve_plots import plot_arms

        both = [self.curve(self._usual_points()[1], simultaneous=each) for each in (False, True)]
        return plot_arms(self._record.names["outcome"], "survival", *both)

    def _headline(self, record: Record, target: str = "population") -> str:
        events = sum(self._question.counts(record.data())["events"])
        return f"{tables.headline(record)} ({events:,} events by {self._question.horizon:g})"


def _refuse_dates(X: Any, time: Any) -> None:
    values = as_series("time", take_named(X, time)[1])
    if (
        values.notna().any()
        and as_days("The time", values) is not None
        and not holds_durations(values)
    ):
        raise ValueError("The time holds dates. Subtract each row's start, to get a duration.")


class BRSSurvival(QuestionEstimator, SurvivalResult):
    """The effect of a yes/no treatment on the time to an event, which some have not yet had.

    Censoring may depend on the covariates and the arm. It takes the options of ``BRSDR``. The
    ``outcome_learners`` predict whether the event comes in an interval, and the
    ``observation_learners`` whether censoring does. Once fitted, it answers as a
    ``SurvivalResult``.

    Parameters
    ----------
    horizon
        The last time that is asked about, in the units of the times. Durations count days.
    """

    _needs: ClassVar = ["time", "treatment", "event_observed"]

    def __init__(self, horizon: Any = None, **options: Any) -> None:
        super().__init__(**options)
        self.horizon = horizon

    def _horizon(self) -> float:
        if self.horizon is None or np.ndim(self.horizon) or as_points("horizon", self.horizon) <= 0:
            raise ValueError(
                "horizon must be one positive time, up to which many rows are followed, such as "
                f"BRSSurvival(horizon=10); got {self.horizon!r:.60}."
            )
        return float(as_points("horizon", self.horizon)[0])

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        question = Survival(self._horizon())
        _refuse_dates(given["X"], given["time"])
        further = Further(
            columns={"event indicator": given["event_observed"]},
            binary={"event indicator": "event"},
            yes={"event": given["event"]},
            goes_by_ranks=True,
            knows_censoring=True,
        )
        labels = {name: given[name] for name in ("treated", "control")}
        study = self._study(given, given["time"], given["treatment"], further, seed, **labels)
        if (is_negative := study.y < 0).any():
            raise ValueError(
                f"The time is negative in {rows_named(study.frame.index, is_negative)}. Count it "
                "from the start of the treatment, and make any code for a missing value NaN."
            )
        columns = {
            "treated": study.z == 1,
            "time": study.y,
            "event": study.columns["event indicator"] == 1,
        }
        rows = study.y, columns["event"]
        sampling = study.sampling
        people = np.ones(len(study.y)) if sampling.count is None else sampling.count
        if given["event"] is None:
            study.notes.extend(event_times.flag_of_censoring(study.names["event indicator"]))
        flags = as_series("event_observed", take_named(given["X"], given["event_observed"])[1])
        study.notes.extend(event_times.censored_rows_lost(*rows, flags.hasnans))
        study.notes.extend(event_times.capped_times(*rows, people, question.horizon))
        if sampling.cluster is not None:
            study.notes.extend(event_times.several_rows_a_person(*rows, sampling.cluster))
        return Asked(question, study, columns)

    @leaving_no_trace()
    def fit(  # type: ignore[override]
        self,
        X: Any,
        time: Any,
        treatment: Any = None,
        event_observed: Any = None,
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
        """Fit to a table. Any column may be given as the name of one in X.

        Parameters
        ----------
        X
            The covariates at the start, or ``None``.
        time
            From the start until the event or, if none was seen, until the end of follow-up.
        treatment
            Whether the row was treated, as decided at the start.
        event_observed
            Yes if the event came at that time, and no if the row was censored then.
        event
            Its label for yes, unless that is 1, True or yes.
        sample_weight, frequency_weight, clusters, treated, control, inputs, propensity
            As for ``BRSDR.fit``.
        """
        return self._fit_to(locals())
