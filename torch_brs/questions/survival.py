"""Survival under each arm, from right-censored times (Hubbard, van der Laan and Robins, 2000).

With a row's survival S, hazard h and probability G of being uncensored, all in arm a,

    ψ_a(t) = S(t) − [z = a]/π_a · S(t) Σ_(k≤t) ([event at k] − [at risk at k]·h(k)) / (S(k) G(k−)).

Its mean is right if S is, or if π and G both are. Its integral up to the horizon gives the
restricted mean survival time (RMST). At a tie, the event comes before the censoring.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.constants import FEW_EVENTS, POOR_SHARE, RARELY_OBSERVED
from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs.data.arms import TWO_ARMS
from torch_brs.data.limits import FEW_UNITS
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.few_events import Averaged, Events
from torch_brs.effects.question import BiasTerms
from torch_brs.questions import Data, Learning, Means, hazards
from torch_brs.questions.hazards import Hazard, Times, hazard_regression, relative_risks
from torch_brs.questions.ranks import place_in
from torch_brs.questions.two_arms import TwoArms, inverse_weights, propensity_regression

#: With few rows, the most intervals in which a row has a relative risk of its own.
EVENT_INTERVALS = 5
CENSORING_INTERVALS = 3
#: The scores' sum takes the events in about so many steps.
STEPS = 100
#: Without covariates it takes them one by one, up to this product of rows and steps.
MOST_EXACT = 20_000_000
#: So many steps are taken at once, each of at most this cumulative hazard, lest the sum overflow.
STEPS_AT_ONCE = 20
MOST_STEP = 30.0


def _just_before(time: Tensor) -> Tensor:
    return time.nextafter(torch.full_like(time, -torch.inf))


@dataclass(frozen=True)
class Survival(TwoArms):
    """Its data have the columns "time" and "event". Its statistics are by arm."""

    horizon: float

    assumptions = (
        "the covariates include every common cause of the treatment and the event, and if, given "
        "them and the arm, being censored says nothing about when the event would have come"
    )

    @property
    def meanings(self) -> dict[Any, str]:  # type: ignore[override]
        by = f"{self.horizon:g}"
        return {
            "rmst": f"effect on the mean time without the event, up to {by}",
            "survival": f"effect on the probability of having had no event by {by}",
            "rmst1": f"restricted mean up to {by} if all were treated",
            "rmst0": f"restricted mean up to {by} if none were treated",
            "survival1": f"survival at {by} if all were treated",
            "survival0": f"survival at {by} if none were treated",
        }

    def _events(self, data: Data) -> Times:
        return Times(data["time"], data["event"] & (data["time"] <= self.horizon))

    def _censorings(self, data: Data) -> Times:
        time = _just_before(data["time"]).where(data["event"], data["time"])
        return Times(time, ~data["event"] & (time < self.horizon))

    def strata(self, data: Data) -> Tensor:
        return 2 * data["treated"] + self._events(data).happened

    def _require_follow_up(self, data: Data) -> None:
        for arm, word in enumerate(TWO_ARMS):
            inside = data["treated"] == arm
            last = data["time"][inside].max()
            if last < self.horizon and not data["event"][inside & (data["time"] == last)].all():
                raise Undefined(
                    f"Nobody in the {word} arm is followed to the horizon of {self.horizon:g}: its "
                    f"last time is {last:g}. Choose an earlier horizon, in the units of the times."
                )

    def require(self, data: Data) -> None:
        super().require(data)
        self._require_follow_up(data)

    def planned(self, data: Data) -> Survival:
        self._require_follow_up(data)
        if not self._events(data).happened.any():
            raise ValueError(
                f"No event comes by the horizon of {self.horizon:g}. Choose a later one, in the "
                "units of the times, and check that event_observed is yes where it was seen."
            )
        return self

    def learn(self, data: Data) -> Learning:
        hazard, event_ends = hazard_regression(self._events(data), data, EVENT_INTERVALS, "outcome")
        censoring, censoring_ends = hazard_regression(
            self._censorings(data), data, CENSORING_INTERVALS, "observation"
        )
        learned = yield {"hazard": hazard, "censoring": censoring} | propensity_regression(data)
        columns = {
            "propensity": learned["propensity"].values,
            "event risk": relative_risks(learned["hazard"].values),
            "censoring risk": relative_risks(learned["censoring"].values),
        }
        shared = {"event intervals": event_ends, "censoring intervals": censoring_ends}
        return self.of_a_group(data.with_(columns, shared))

    def of_a_group(self, data: Data) -> Data:
        """It shares the relative risks of all, and has baselines of its own."""
        data = hazards.with_baselines(data, "event", self._events(data))
        return hazards.with_baselines(data, "censoring", self._censorings(data))

    def _steps(self, data: Data, arm: int, at: Sequence[float]) -> tuple[Tensor, Tensor]:
        """The end of each step, and the mean time of its events, at which they all count."""
        time = data["time"]
        weight = data.weight * (self._events(data).happened & (data["treated"] == arm))
        jumps, sizes = data.shared[f"event baseline {arm}"].unbind(1)
        distinct = (sizes > 0).sum(1, True)
        most = STEPS if data.has_covariates else max(STEPS, MOST_EXACT // data.rows)
        number = torch.arange(1, min(most, int(distinct.max())) + 1, device=time.device).double()
        # With too many times, the steps end at quantiles of the events and the times together.
        are_many = distinct > most
        candidates, order = torch.cat([jumps, time], 1).sort(1)
        counts = torch.cat([sizes > 0, (weight > 0) & are_many], 1)
        counted = counts.gather(1, order).cumsum(1).double()
        quantiles = (counted[:, -1:] * (number / most)).ceil()
        wanted = quantiles.where(are_many, number.minimum(distinct))
        times = candidates.gather(1, place_in(counted, wanted)).clamp_max(self.horizon)
        asked = weight.new_tensor([*at, self.horizon]).expand(len(weight), -1)
        ends = torch.cat([times, asked], 1).sort(1).values
        step = place_in(ends, time).clamp_max(ends.shape[1] - 1)
        total = torch.zeros_like(ends).scatter_add_(1, step, weight)
        early = torch.zeros_like(ends).scatter_add_(1, step, weight * (ends.gather(1, step) - time))
        return ends, ends - early / total.clamp_min(1e-300)

    def _terms(self, data: Data, arm: int, at: Sequence[float]) -> Iterator[tuple[Tensor, Tensor]]:
        """S, and what the inverse weight multiplies, each (replicate, point, row).

        The points are the increasing times ``at``, a few at a time, and then the restricted mean.
        """
        hazard = Hazard(data, "event", arm)
        censoring = Hazard(data, "censoring", arm)
        ends, middles = self._steps(data, arm, at)
        starts = pad(ends, (1, 0), value=-torch.inf)[:, :-1]
        spans = pad(middles, (0, 1), value=self.horizon).diff(dim=1)
        place = place_in(ends, ends.new_tensor(at).expand(len(ends), -1))
        first, last = place.amin(0).tolist(), place.amax(0).tolist()
        least = (data.clip * data.has_covariates).clamp_min(1e-12).unsqueeze(1)
        time, event = data["time"].unsqueeze(1), data["event"].unsqueeze(1)
        so_far, correction = torch.zeros_like(time), torch.zeros_like(time)
        area = torch.stack([middles[:, :1, None].expand_as(time), correction])
        waiting: dict[int, Tensor] = {}
        size = min(STEPS_AT_ONCE, max(1, hazards.PAIRS_AT_ONCE // time.numel()))
        for begin in range(0, ends.shape[1], size):
            block = slice(begin, begin + size)
            start, middle, end = (each[:, block, None] for each in (starts, middles, ends))
            cumulative = hazard.cumulative(ends[:, block])
            step = cumulative.diff(dim=1, prepend=so_far).clamp_max(MOST_STEP)
            at_risk = (time > start).where(event, time >= middle)
            residual = at_risk * ((event & (time <= end)) + torch.expm1(-step))
            uncensored = (-censoring.cumulative(_just_before(middles[:, block]))).exp()
            surviving = (-step.cumsum(1)).exp()
            increments = residual / (uncensored.maximum(least) * surviving)
            corrections = surviving * (correction + increments.cumsum(1))
            so_far, correction = cumulative[:, -1:], corrections[:, -1:]
            terms = torch.stack([(-cumulative).exp(), -corrections])
            area = area + spans[:, None, block] @ terms
            for point in (k for k in range(len(at)) if first[k] < block.stop and last[k] >= begin):
                within = (place[:, point] - begin).view(1, -1, 1, 1)
                own = terms.take_along_dim(within.clamp(0, terms.shape[2] - 1), 2)
                waiting[point] = own.where(within >= 0, waiting.get(point, own))
                if last[point] < block.stop:
                    yield waiting[point][0], waiting.pop(point)[1]
        yield area[0], area[1]

    def _means(self, data: Data, at: Sequence[float]) -> Tensor:
        """(replicate, 1 + draw, point, arm), as ``_terms`` orders the points."""
        weight = inverse_weights(data)
        scores = (
            survival + weight[:, arm, None] * correction
            for arm in (0, 1)
            for survival, correction in self._terms(data, arm, at)
        )
        return data.posterior_means(scores).unflatten(2, (2, -1)).mT

    def statistics(self, data: Data) -> dict[str, Tensor]:
        survival, rmst = self._means(data, [self.horizon]).unbind(2)
        return {"rmst": rmst, "survival": survival}

    def curve(self, data: Data, at: Sequence[float]) -> Tensor:
        """By point and arm."""
        times, place = np.unique(at, return_inverse=True)
        return self._means(data, times.tolist())[:, :, place.tolist()]

    def estimands(self, means: Means) -> dict[Any, np.ndarray]:
        rmst0, rmst1 = np.moveaxis(means["rmst"], -1, 0)
        survival0, survival1 = np.moveaxis(means["survival"], -1, 0)
        found = rmst1 - rmst0, survival1 - survival0, rmst1, rmst0, survival1, survival0
        return dict(zip(self.meanings, found))

    def averaged(self, data: Data, name: str, at: Sequence[float]) -> Iterator[Averaged]:
        """Those who were censored before a point have no outcome there."""
        time, event = data["time"][0].numpy(), data["event"][0].numpy()
        sampling = data.sampling
        weight = sampling.weight * inverse_weights(data)[0].sum(0).numpy()
        for point in at or [self.horizon]:
            is_known = event | (time >= point)
            y, most = 1.0 * ~(event & (time <= point)), 1.0
            if name == "rmst":
                y, most = time.clip(max=point), point
            events = Events.of(np.where(is_known, y, np.nan), data.arm, sampling.count, (0.0, most))
            yield Averaged(events, weight)

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        weight = inverse_weights(data)
        residuals = torch.cat([next(self._terms(data, arm, []))[1] for arm in (0, 1)], 1)
        return [BiasTerms(weight.diff(dim=1), (residuals * (weight > 0)).sum(1))]

    def _survivals(self, data: Data, name: str, time: Tensor) -> list[Tensor]:
        return [(-Hazard(data, name, arm).cumulative(time)[:, 0]).exp() for arm in (0, 1)]

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        horizon = torch.full_like(data.clip, self.horizon)
        survival = self._survivals(data, "event", horizon)
        uncensored = self._survivals(data, "censoring", _just_before(horizon))
        names = "survival0", "survival1", "uncensored0", "uncensored1", "propensity"
        return dict(zip(names, torch.cat([*survival, *uncensored, data["propensity"]])))

    def counts(self, data: Data) -> dict[str, list[int]]:
        """Of each arm's people."""
        counted = {
            "events": self._events(data).happened,
            "censored": self._censorings(data).happened,
            "at_horizon": data["time"] >= self.horizon,
        }
        by_arm = torch.cat([~data["treated"], data["treated"]]) * data.people
        return {name: (by_arm * each).sum(1).long().tolist() for name, each in counted.items()}

    def checks(self, data: Data, means: Means) -> list[Note]:
        notes = super().checks(data, means)
        before = _just_before(torch.full_like(data.clip, self.horizon))
        survivals = self._survivals(data, "censoring", before)
        by_arm = zip(TWO_ARMS, survivals, *self.counts(data).values())
        for word, uncensored, events, censored, at_horizon in by_arm:
            rarely = data.mean(uncensored < RARELY_OBSERVED).item()
            if at_horizon < min(FEW_UNITS, censored):
                text = (
                    f"Few are followed to the horizon of {self.horizon:g}: {at_horizon} in the "
                    f"{word} arm. The intervals near it may be too narrow. Choose an earlier one."
                )
                notes.append(Note("few_at_horizon", CAUTION, text))
            elif rarely > POOR_SHARE:
                text = (
                    f"Few of some kinds of rows are followed to the horizon of {self.horizon:g}: "
                    f"in the {word} arm, {rarely:.0%} would stay uncensored with a probability "
                    f"below {RARELY_OBSERVED}. For them the estimates lean on extrapolation. "
                    "Choose an earlier horizon."
                )
                notes.append(Note("rarely_observed", GRAVE, text))
            if events < FEW_EVENTS:
                text = (
                    f"Few events: the {word} arm has {events} by the horizon. Its intervals allow "
                    "for that, and say more than its estimates do. Report them, or choose a later "
                    "horizon."
                )
                notes.append(Note("few_events", CAUTION, text))
        return notes
