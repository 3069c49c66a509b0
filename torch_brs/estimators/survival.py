"""``BRSSurvival``, and what can be asked of its fit alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from torch_brs._support.notes import Note
from torch_brs._support.process import leaving_no_trace
from torch_brs.data import event_times
from torch_brs.data.dates import as_days, holds_durations
from torch_brs.data.frames import align_to_outcome, rows_named
from torch_brs.data.further import Further
from torch_brs.data.study import SAMPLING, Study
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
from torch_brs.questions import follow_up
from torch_brs.questions.survival import Survival
from torch_brs.report import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A plot has more points than a table, to show the steps.
PLOTTED_POINTS = 101


class SurvivalResult(CurveResult, answers=[Survival]):
    """The findings of ``BRSSurvival``, which has all of these methods. ``load`` returns one.

    An ``estimand`` is ``"rmst"``, the effect on the restricted mean survival time: the mean time
    without the event, up to the horizon. ``"survival"`` is the effect on the probability of having
    had no event by then. ``"rmst1"``, ``"rmst0"``, ``"survival1"`` and ``"survival0"`` are the same
    if all were treated, or none. ``"risk"`` is the effect on the probability of having had the
    event, ``"risk_ratio"`` the ratio of ``"risk1"`` and ``"risk0"``, and ``"time_lost"`` the effect
    on the mean time since the event. With competing events there are only those last five.
    ``nuisances`` has the propensity, and each arm's probabilities at the horizon.
    """

    _opening = 2

    @property
    def _caption(self) -> str:  # type: ignore[override]
        shown = "The risk of the event" if self._question.has_competing_events else "Survival"
        return f"{shown} under each arm, and the difference."

    def _counts(self) -> pd.DataFrame:
        record = self._record
        counts = follow_up.counts(record.data(), self._question.horizon, len(record.arms))
        return pd.DataFrame({k: each.numpy() for k, each in counts.items()}).iloc[record.arms.shown]

    def _usual_points(self) -> list[np.ndarray]:
        horizon = self._question.horizon
        return [np.linspace(0, horizon, POINTS)[1:], np.linspace(0, horizon, PLOTTED_POINTS)]

    def overlap(self) -> pd.DataFrame:
        """For each arm: its effective size after weighting, its propensities, and its events."""
        table = super().overlap()
        return table.join(self._counts().set_axis(table.index))

    def at_risk(self, at: Any = None) -> pd.DataFrame:
        """How many of each arm are at risk ``at`` some times, by default at six even steps."""
        record, arms = self._record, self._record.arms
        times = np.linspace(0, self._question.horizon, 6) if at is None else as_points("at", at)
        counts = follow_up.at_risk(record.data(), len(arms), times.tolist())[arms.shown].numpy()
        names = pd.Index(arms.shown_labels if arms.several else arms.words, name="arm")
        return pd.DataFrame(counts, names, pd.Index(times, name="time"))

    def curve(
        self, at: Any = None, level: float = 0.95, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Survival ``at`` some times, by default at twenty even steps up to the horizon.

        With competing events it is the risk of the event instead: its cumulative incidence. The
        outer index is ``"control"``, ``"treated"`` and their ``"difference"`` or, with more arms,
        each arm and each difference from the control. An arm's curve is held between 0 and 1.
        """
        horizon = self._question.horizon
        times = self._usual_points()[0] if at is None else as_points("at", at)
        if times.min() < 0 or times.max() > horizon:
            raise ValueError(
                f"at must lie between 0 and the horizon, {horizon:g}. For later times, fit again "
                "with a later horizon."
            )
        posterior, arms = self._curve(times), self._record.arms
        posterior = 1 - posterior if self._question.has_competing_events else posterior
        table = table_of_arms(posterior, arms, pd.Index(times, name="time"), level, simultaneous)
        of_arms = slice(len(arms) * len(times))
        table.iloc[of_arms] = table.iloc[of_arms].clip(0, 1)
        return table

    def _point(self, curve: str, at: float, level: float) -> pd.Series:
        if curve != "curve" or self._record.arms.several:
            return super()._point(curve, at, level)
        return self.curve(at, level=level).iloc[-1]

    def _own_tables(self) -> Tables:
        return {"curves": self.curve, "at risk": lambda: self.at_risk().T.rename(columns=str)}

    def _plot_curve(self) -> Figure:
        from torch_brs.report.curve_plots import plot_arms

        alone, together = (
            self.curve(self._usual_points()[1], simultaneous=k) for k in (False, True)
        )
        label = "risk" if self._question.has_competing_events else "survival"
        return plot_arms(
            self._record.names["outcome"], label, alone, together, at_risk=self.at_risk()
        )

    def _headline(self, record: Record, target: str = "population") -> str:
        events = self._counts().events.sum()
        return f"{tables.headline(record)} ({events:,} events by {self._question.horizon:g})"


def _refuse_dates(role: str, values: pd.Series) -> None:
    if (
        values.notna().any()
        and as_days(f"The {role}", values) is not None
        and not holds_durations(values)
    ):
        raise ValueError(f"The {role} holds dates. Subtract each row's start, to get a duration.")


def _entries(study: Study) -> dict[str, np.ndarray]:
    """The column "entry", unless all rows are followed from the start."""
    entry = study.columns.get("entry", np.zeros(1))
    for role, is_negative in (("time", study.y < 0), ("entry", entry < 0)):
        if is_negative.any():
            raise ValueError(
                f"The {role} is negative in {rows_named(study.frame.index, is_negative)}. Count it "
                "from the start of the treatment, and make any code for a missing value NaN."
            )
    if (is_late := (entry > 0) & (entry >= study.y)).any():
        raise ValueError(
            f"The entry is not before the time in {rows_named(study.frame.index, is_late)}. "
            "Count both from the same start, and leave out rows that were never followed."
        )
    return {"entry": np.where(entry > 0, entry, -np.inf)} if entry.any() else {}


class BRSSurvival(QuestionEstimator, SurvivalResult):
    """The effect of a treatment on the time to an event, which some have not yet had.

    Censoring may depend on the covariates and the arm. It takes the options of ``BRSDR``. The
    ``outcome_learners`` predict whether the event comes in an interval, and the
    ``observation_learners`` whether censoring does. Once fitted, it answers as a
    ``SurvivalResult``.

    Parameters
    ----------
    horizon
        The last time that is asked about, in the units of the times. Durations count days.
    among
        ``"treated"``, or the label of any arm, for the effect on its rows and not on everyone.
    """

    _needs: ClassVar = ["time", "treatment", "event_observed"]

    def __init__(self, horizon: Any = None, *, among: Any = None, **options: Any) -> None:
        super().__init__(**options)
        self.horizon = horizon
        self.among = among

    def _horizon(self) -> float:
        if self.horizon is None or np.ndim(self.horizon) or as_points("horizon", self.horizon) <= 0:
            raise ValueError(
                "horizon must be one positive time, up to which many rows are followed, such as "
                f"BRSSurvival(horizon=10); got {self.horizon!r:.60}."
            )
        return float(as_points("horizon", self.horizon)[0])

    def _read(self, given: Mapping[str, Any], seed: int) -> Asked:
        horizon = self._horizon()
        notes: list[Note] = []
        vectors = {k: given[k] for k in ("treatment", "event_observed", "entry", *SAMPLING)}
        frame, series = align_to_outcome(given["X"], {"y": given["time"]} | vectors, notes)
        _refuse_dates("time", series["y"])
        status = series["event_observed"]
        own, binary = {"event indicator": status}, {"event indicator": "event"}
        if given["censored"] is not None:
            flags = event_times.read_status(status, given["event"], given["censored"], notes)
            own, binary = {"event indicator": flags["any"].rename(status.name)}, {}
        if "entry" in series:
            _refuse_dates("entry", series["entry"])
            own["entry"] = series["entry"]
        further = Further(
            columns=own,
            binary=binary,
            yes={"event": given["event"]},
            goes_by_ranks=True,
            knows_censoring=True,
            takes_several_arms=True,
        )
        labels = {name: given[name] for name in ("treated", "control")}
        table = {**given, **series, "X": frame}
        study = self._study(table, series["y"], series["treatment"], further, seed, **labels)
        arms, event = study.arms, study.columns["event indicator"] == 1
        columns = {"treated": study.z != arms.control, "time": study.y, "event": event}
        columns |= _entries(study) | ({"arm": study.z} if arms.several else {})
        if given["censored"] is not None:
            of_interest = flags["of interest"][study.kept.to_numpy()].to_numpy()[study.origin] == 1
            columns |= {"of interest": of_interest} if (of_interest != event).any() else {}
        elif given["event"] is None:
            notes += event_times.flag_of_censoring(study.names["event indicator"])
        sampling = study.sampling
        people = np.ones(len(study.y)) if sampling.count is None else sampling.count
        notes += event_times.censored_rows_lost(study.y, event, status.hasnans)
        notes += event_times.capped_times(study.y, event, people, horizon)
        if sampling.cluster is not None:
            notes += event_times.several_rows_a_person(study.y, event, sampling.cluster)
        among = None if self.among is None else arms.number("among", self.among)
        names = list(map(str, arms.labels if arms.several else arms.words))
        question = Survival(horizon, names, among, "of interest" in columns)
        return Asked(question, replace(study, notes=study.notes + notes), columns)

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
        censored: Any = None,
        entry: Any = None,
    ) -> Self:
        """Fit to a table. Any column may be given as the name of one in X.

        Parameters
        ----------
        X
            The covariates at the start, or ``None``.
        time
            From the start until the event or, if none was seen, until the end of follow-up.
        treatment
            The row's arm, as decided at the start. There may be up to 20.
        event_observed
            Yes if the event came at that time, and no if the row was censored then. With
            ``censored``, it is a status that says which event came.
        event
            Its label for yes, unless that is 1, True or yes. Of a status, the label of the event
            that you ask about, or a list of them. All other events compete with it.
        censored
            The status's label for no event, or a list of them.
        entry
            The time after which the row was followed, if not all were from the start.
        sample_weight, frequency_weight, clusters, treated, control, inputs, propensity
            As for ``BRSDR.fit``.
        """
        return self._fit_to(locals())
