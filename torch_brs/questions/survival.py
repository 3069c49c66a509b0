"""Survival under each arm, from right-censored times (Hubbard, van der Laan and Robins, 2000).

With a row's survival S, hazard h and probability G of being uncensored, all in arm a,

    ψ_a(t) = S(t) − [z = a]/π_a · S(t) Σ_(k≤t) ([event at k] − [at risk at k]·h(k)) / (S(k) G(k−)).

Its mean is right if S is, or if π and G both are. Its integral up to the horizon gives the
restricted mean survival time (RMST). At a tie, the event comes before the censoring.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs.data.arms import TWO_ARMS
from torch_brs.data.limits import FEW_UNITS
from torch_brs.diagnostics.overlap import POOR_SHARE, RARELY_OBSERVED
from torch_brs.effects.curves import CurveQuestion, Learning, Rows
from torch_brs.effects.estimands import Undefined
from torch_brs.questions import two_arms
from torch_brs.questions.hazards import Times, hazard_regression, survival_function, with_hazard

#: The most intervals in which a row has a relative risk of its own.
EVENT_INTERVALS = 5
CENSORING_INTERVALS = 3
#: The scores' sum takes the events in about so many steps.
STEPS = 100
#: Without covariates it takes them one by one, up to this product of rows and steps.
MOST_EXACT = 20_000_000
FEW_EVENTS = 10


def _just_before(time: Any) -> Any:
    return np.nextafter(time, -np.inf)


@dataclass(frozen=True)
class Survival(CurveQuestion):
    """Its rows have the columns "time", "event" and "treated"."""

    horizon: float

    assumptions = (
        "the covariates include every common cause of the treatment and the event, and if, given "
        "them and the arm, being censored says nothing about when the event would have come"
    )

    @property
    def meanings(self) -> dict[Any, str]:
        by = f"{self.horizon:g}"
        return {
            "rmst": f"effect on the mean time without the event, up to {by}",
            "survival": f"effect on the probability of having had no event by {by}",
            "rmst1": f"restricted mean up to {by} if all were treated",
            "rmst0": f"restricted mean up to {by} if none were treated",
            "survival1": f"survival at {by} if all were treated",
            "survival0": f"survival at {by} if none were treated",
        }

    def _events(self, rows: Rows) -> Times:
        return Times(rows["time"], rows["event"] & (rows["time"] <= self.horizon), rows.weight)

    def _censorings(self, rows: Rows) -> Times:
        time = np.where(rows["event"], _just_before(rows["time"]), rows["time"])
        return Times(time, ~rows["event"] & (time < self.horizon), rows.weight)

    def strata(self, rows: Rows) -> np.ndarray:
        return 2 * rows["treated"] + self._events(rows).happened

    def _check_follow_up(self, rows: Rows) -> None:
        for arm, word in enumerate(TWO_ARMS):
            inside = rows["treated"] == arm
            last = rows["time"][inside].max(initial=-np.inf)
            if last < self.horizon and not rows["event"][inside & (rows["time"] == last)].all():
                raise Undefined(
                    f"Nobody in the {word} arm is followed to the horizon of {self.horizon:g}: its "
                    f"last time is {last:g}. Choose an earlier horizon, in the units of the times."
                )

    def learn(self, rows: Rows, notes: list[Note]) -> Learning:
        self._check_follow_up(rows)
        events, censorings = self._events(rows), self._censorings(rows)
        if not events.happened.any():
            raise ValueError(
                f"No event comes by the horizon of {self.horizon:g}. Choose a later one, in the "
                "units of the times, and check that event_observed is yes where it was seen."
            )
        hazard, event_ends = hazard_regression(events, rows, EVENT_INTERVALS, "outcome")
        censoring, censoring_ends = hazard_regression(
            censorings, rows, CENSORING_INTERVALS, "observation"
        )
        wanted = {"hazard": hazard, "censoring": censoring} | two_arms.propensity_regression(rows)
        learned = yield wanted
        rows = two_arms.with_propensity(rows, learned, notes)
        rows = with_hazard(rows, "event", events, event_ends, learned["hazard"].values)
        return with_hazard(
            rows, "censoring", censorings, censoring_ends, learned["censoring"].values
        )

    def _steps(self, rows: Rows, arm: int, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The end of each step, and the mean time of its events, at which they all count."""
        events = self._events(rows)
        own = events.take(events.happened & (rows["treated"] == arm))
        # A group's model also falls at the other rows' events.
        times = rows.shared[f"event baseline {arm}"][0]
        most = STEPS if rows.has_covariates else max(STEPS, MOST_EXACT // len(rows))
        if len(times) > most:
            shares = np.arange(1, most + 1) / most
            times = np.quantile(np.append(own.time, times), shares, method="inverted_cdf")
        ends = np.unique(np.concatenate([times, at, [self.horizon]]))
        step = np.searchsorted(ends, own.time)
        weight = np.bincount(step, own.weight, len(ends))
        early = np.bincount(step, own.weight * (ends[step] - own.time), len(ends))
        return ends, ends - early / np.where(weight > 0, weight, 1)

    def _scores(self, rows: Rows, arm: int, at: np.ndarray) -> np.ndarray:
        """(1 + time, row): of the restricted mean, and of survival ``at`` each time."""
        inside = rows["treated"] == arm
        weight = two_arms.inverse_weights(rows, arm)[inside]
        survival = survival_function(rows, "event", arm)
        uncensored = survival_function(rows.take(inside), "censoring", arm)
        least = rows.clip if rows.has_covariates else 1e-12
        time, event = rows["time"][inside], rows["event"][inside]
        scores = np.zeros((1 + len(at), len(rows)))
        score = np.ones(len(rows))
        before = np.ones(len(time))
        correction = np.zeros(len(time))
        start = -np.inf
        for end, middle in zip(*self._steps(rows, arm, at)):
            now = survival(end)
            hazard = 1 - now[inside] / np.maximum(before, 1e-300)
            at_risk = np.where(event, time > start, time >= middle)
            residual = at_risk * ((event & (time <= end)) - hazard)
            correction *= 1 - hazard
            correction += residual / np.maximum(uncensored(_just_before(middle)), least)
            before = now[inside]
            now[inside] -= weight * correction
            scores[0] += (score - now) * middle
            score = now
            scores[1 + np.flatnonzero(at == end)] = score
            start = end
        scores[0] += score * self.horizon
        return scores

    def _posteriors(self, rows: Rows, at: np.ndarray) -> np.ndarray:
        """(arm, 1 + time, 1 + draw), as ``_scores`` orders them."""

        def means(own: Rows) -> np.ndarray:
            return own.posterior_means(np.vstack([self._scores(own, arm, at) for arm in (0, 1)])).T

        return rows.allowing_for_bias(means).reshape(2, 1 + len(at), -1)

    def curves(self, rows: Rows, at: np.ndarray) -> np.ndarray:
        """(arm, time, 1 + draw)."""
        return self._posteriors(rows, at)[:, 1:]

    def estimands(self, rows: Rows) -> dict[Any, np.ndarray]:
        self._check_follow_up(rows)
        (rmst0, survival0), (rmst1, survival1) = self._posteriors(rows, np.array([self.horizon]))
        found = rmst1 - rmst0, survival1 - survival0, rmst1, rmst0, survival1, survival0
        return dict(zip(self.meanings, found))

    def overlap(self, rows: Rows) -> pd.DataFrame:
        counted = {
            "events": self._events(rows).happened,
            "censored": self._censorings(rows).happened,
            "at_horizon": rows["time"] >= self.horizon,
        }
        by_arm = np.stack([~rows["treated"], rows["treated"]]) * rows.people
        counts = {name: (by_arm @ each).astype(int) for name, each in counted.items()}
        return two_arms.overlap_of_arms(rows).assign(**counts)

    def warnings(self, rows: Rows) -> list[Note]:
        notes = two_arms.overlap_warnings(rows)
        for arm, counts in enumerate(self.overlap(rows).itertuples()):
            uncensored = survival_function(rows, "censoring", arm)(_just_before(self.horizon))
            rarely = rows.mean(uncensored < RARELY_OBSERVED)
            if counts.at_horizon < min(FEW_UNITS, counts.censored):
                text = (
                    f"Few are followed to the horizon of {self.horizon:g}: {counts.at_horizon} in "
                    f"the {counts.Index} arm. The intervals near it may be too narrow. Choose an "
                    "earlier horizon."
                )
                notes.append(Note("few_at_horizon", CAUTION, text))
            elif rarely > POOR_SHARE:
                text = (
                    f"Few of some kinds of rows are followed to the horizon of {self.horizon:g}: "
                    f"in the {counts.Index} arm, {rarely:.0%} would stay uncensored with a "
                    f"probability below {RARELY_OBSERVED}. For them the estimates lean on "
                    "extrapolation. Choose an earlier horizon."
                )
                notes.append(Note("rarely_observed", GRAVE, text))
            if counts.events < FEW_EVENTS:
                text = (
                    f"Few events: the {counts.Index} arm has {counts.events} by the horizon, so "
                    "the intervals may be too narrow. Choose a later horizon, or collect more."
                )
                notes.append(Note("few_events", GRAVE, text))
        return notes
