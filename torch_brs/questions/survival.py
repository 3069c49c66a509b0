"""Survival under each arm, from right-censored times (Hubbard, van der Laan and Robins, 2000).

With a row's survival S, hazard h and probability G of being uncensored, all in arm a,

    ψ_a(t) = S(t) − [z = a]/π_a · S(t) Σ_(k≤t) ([event at k] − [at risk at k]·h(k)) / (S(k) G(k−)).

Its mean is right if S is, or if π and G both are. Its integral up to the horizon gives the
restricted mean survival time (RMST). At a tie, the event comes before the censoring. Late entry
changes who is at risk, and G is then the probability of that, over S.

If events compete, S is free of all, and p(k) is the share of those at k that are of interest. The
score of their risk is

    Σ_(k≤t) p(k)·(ψ(k−) − ψ(k)) + [z = a]/π_a · [event by t]·([of interest] − p)/G.

Without covariates its mean is Aalen and Johansen's (1978) estimate.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.notes import Note
from torch_brs.data.arms import TWO_ARMS
from torch_brs.effects.few_events import Averaged, Events
from torch_brs.effects.question import BiasTerms
from torch_brs.questions import Data, Learning, Means, Ratio, Representer, follow_up, hazards
from torch_brs.questions.arms import (
    OfArms,
    arm_of,
    inverse_weights,
    learned_propensity,
    propensity_regression,
)
from torch_brs.questions.intervals import Intervals
from torch_brs.questions.survival_estimands import OF_RISK, OF_SURVIVAL, estimands, meanings
from torch_brs.questions.survival_scores import censorings, events, terms

#: With few rows, the most intervals in which a row has a relative risk of its own.
EVENT_INTERVALS = 5
CENSORING_INTERVALS = 3


@dataclass(frozen=True)
class Survival(OfArms):
    """Its data have "time" and "event", and any "entry" and "of interest".

    Its statistics are by arm, and are of not having had the event of interest.
    """

    horizon: float
    arms: Sequence[str] = TWO_ARMS
    among: int | None = None
    has_competing_events: bool = False
    compared: Sequence[int] = (1, 0)

    assumptions = (
        "the covariates include every common cause of the treatment and the event, and if, given "
        "them and the arm, when a row is followed says nothing about when the event would come"
    )

    @property
    def meanings(self) -> dict[Any, str]:  # type: ignore[override]
        names = OF_RISK if self.has_competing_events else OF_SURVIVAL
        return meanings(names, self.horizon, self.arms, self.among)

    @property
    def further_meanings(self) -> dict[Any, str]:  # type: ignore[override]
        return meanings(OF_RISK, self.horizon, self.arms, self.among)

    def between(self, arm: int, versus: int) -> Survival:
        return replace(self, compared=(arm, versus))

    def strata(self, data: Data) -> Tensor:
        return 2 * arm_of(data) + events(data, self.horizon).happened

    def require(self, data: Data) -> None:
        super().require(data)
        follow_up.require_follow_up(data, self.horizon, self.arms)

    def planned(self, data: Data) -> Survival:
        follow_up.require_follow_up(data, self.horizon, self.arms)
        if not follow_up.counts(data, self.horizon, len(self.arms))["events"].any():
            raise ValueError(
                f"No event comes by the horizon of {self.horizon:g}. Choose a later one, in the "
                "units of the times, and check that event_observed is yes where it was seen."
            )
        return self

    def learn(self, data: Data) -> Learning:
        arms = len(self.arms)
        own = Intervals(events(data, self.horizon), data, EVENT_INTERVALS, arms)
        censoring = Intervals(censorings(data, self.horizon), data, CENSORING_INTERVALS, arms)
        wanted = {"hazard": own.hazard("outcome")}
        if "entry" in data:
            is_real = own.middles.isfinite().unsqueeze(1)
            wanted["at risk"] = own.regression(own.at_risk, is_real, "observation")
        else:
            wanted["censoring"] = censoring.hazard("observation")
        if self.has_competing_events:
            cause = data["of interest"].unsqueeze(2)
            wanted["share of interest"] = own.regression(cause, own.happens, "outcome")
        learned = yield wanted | propensity_regression(data, arms)
        columns: dict[str, Tensor] = {
            k: own.by_arm(learned[k].values)
            for k in ("at risk", "share of interest")
            if k in wanted
        }
        columns["propensity"] = learned_propensity(learned)
        columns["event risk"] = own.relative_risks(learned["hazard"].values)
        if "censoring" in wanted:
            columns["censoring risk"] = censoring.relative_risks(learned["censoring"].values)
        shared = {"event intervals": own.ends, "censoring intervals": censoring.ends}
        return self.of_a_group(data.with_(columns, shared))

    def of_a_group(self, data: Data) -> Data:
        """It shares the relative risks of all, and has baselines of its own."""
        data = hazards.with_baselines(data, "event", events(data, self.horizon))
        if "entry" in data:
            return data
        return hazards.with_baselines(data, "censoring", censorings(data, self.horizon))

    def _means(self, data: Data, at: Sequence[float]) -> Tensor:
        """(replicate, 1 + draw, point, arm), as ``terms`` orders the points."""
        weight = inverse_weights(data, self.among)
        share = 1.0 if self.among is None else weight[:, self.among, None]
        scores = (
            share * survival + weight[:, arm, None] * correction
            for arm in range(len(self.arms))
            for survival, correction in terms(data, self.horizon, arm, at)
        )
        means = data.posterior_means(scores).unflatten(2, (len(self.arms), -1)).mT
        return (
            means if isinstance(share, float) else means / data.posterior_means([share])[..., None]
        )

    def statistics(self, data: Data) -> dict[str, Tensor]:
        survival, rmst = self._means(data, [self.horizon]).unbind(2)
        return {"rmst": rmst, "survival": survival}

    def curve(self, data: Data, at: Sequence[float]) -> Tensor:
        """By point and arm."""
        times, place = np.unique(at, return_inverse=True)
        return self._means(data, times.tolist())[:, :, place.tolist()]

    def estimands(self, means: Means) -> dict[Any, np.ndarray | Ratio]:
        return estimands(means, *self.compared)

    def averaged(self, data: Data, name: str, at: Sequence[float]) -> Iterator[Averaged]:
        """Those who were censored before a point have no outcome there."""
        time, event = data["time"][0].numpy(), data["event"][0].numpy()
        counts = data.columns.get("of interest", data["event"])[0].numpy()
        sampling = data.sampling
        weight = sampling.weight * inverse_weights(data, self.among)[0].sum(0).numpy()
        for point in at or [self.horizon]:
            is_known = event | (time >= point)
            y, most = 1.0 * ~(counts & (time <= point)), 1.0
            if name == "rmst":
                y, most = np.where(counts, time.clip(max=point), point), point
            found = Events.of(np.where(is_known, y, np.nan), data.arm, sampling.count, (0.0, most))
            yield Averaged(found, weight)

    def representers(self, data: Data, estimand: Any) -> list[Representer]:
        if estimand not in ("rmst", "time_lost", "survival", "risk"):
            return []
        at = [self.horizon] if estimand in ("survival", "risk") else []
        by_arm = (next(terms(data, self.horizon, arm, at)) for arm in range(len(self.arms)))
        own = arm_of(data).unsqueeze(1)
        fitted, residual = (torch.cat(each, 1).gather(1, own)[:, 0] for each in zip(*by_arm))
        weight, sign = inverse_weights(data, self.among), 1 if estimand in OF_SURVIVAL else -1
        alpha = weight[:, self.compared[0]] - weight[:, self.compared[1]]
        return [Representer(alpha, sign * residual, sign * fitted)]

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        return [BiasTerms(*each[:2]) for each in self.representers(data, next(iter(self.meanings)))]

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        return follow_up.at_the_horizon(data, self.horizon, self.arms)

    def checks(self, data: Data, means: Means) -> list[Note]:
        return [*super().checks(data, means), *follow_up.doubts(data, self.horizon, self.arms)]
