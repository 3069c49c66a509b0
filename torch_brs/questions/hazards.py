"""The hazard of an event, or of censoring, given the covariates and the arm.

Time is cut into intervals. Learners predict the event in each from those who reach it, which
gives every row a relative risk in each interval. Within an interval hazards are proportional, with
each arm's own baseline at the exact times (Breslow, 1972). With equal risks that is Kaplan–Meier.

Tensors are (replicate, row) unless stated.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs.questions import Data
from torch_brs.questions.arms import arm_of
from torch_brs.questions.ranks import place_in

#: Above this hazard at a single time, the baseline is solved for, and not taken as linear.
LARGE_HAZARD = 0.02
SOLVING_STEPS = 8
#: Keeps a cumulative hazard finite where all who are left have the event.
MOST_HAZARD = 1 - 1e-12
#: So many pairs of a row and a time are worked on at once.
PAIRS_AT_ONCE = 2**22


class Times(NamedTuple):
    """Each row is at risk after its ``entry``, and up to and including its ``time``."""

    time: Tensor
    happened: Tensor  #: by the horizon
    entry: Tensor | None = None  #: if some are not from the start

    def at_risk(self, times: Tensor) -> Tensor:
        """From (replicate, time) to (replicate, time, row)."""
        has_not_left = self.time.unsqueeze(1) >= times.unsqueeze(2)
        if self.entry is None:
            return has_not_left
        return has_not_left & (self.entry.unsqueeze(1) < times.unsqueeze(2))


class LifeTable:
    """Its tensors go by the rows in the order of their times. Tied rows count at their last."""

    def __init__(self, times: Times, weight: Tensor) -> None:
        self.time, self.order = times.time.sort(1)
        self.weight = weight.gather(1, self.order)
        self.entry = None if times.entry is None else times.entry.gather(1, self.order)
        self.first = place_in(self.time, self.time)
        last = place_in(self.time, self.time, right=True) - 1
        events = self.weight * times.happened.gather(1, self.order)
        events = torch.zeros_like(events).scatter_add_(1, last, events)
        #: Kaplan–Meier's.
        self.hazard = (events / self.at_risk(self.weight).clamp_min(1e-300)).clamp_max(MOST_HAZARD)

    def at_risk(self, values: Tensor) -> Tensor:
        """The sum of the ``values`` over those at risk at each time."""
        total = values.flip(1).cumsum(1).flip(1).gather(1, self.first)
        if self.entry is None:
            return total
        entry, order = self.entry.sort(1)
        later = pad(values.gather(1, order).flip(1).cumsum(1).flip(1), (0, 1))
        return total - later.gather(1, place_in(entry, self.time))


def _solved(table: LifeTable, risk: Tensor, interval: Tensor, step: Tensor) -> Tensor:
    """Where the hazard is large, the steps at which as many events are expected as were seen."""
    is_large = (table.hazard > LARGE_HAZARD) & (table.hazard < MOST_HAZARD)
    rows = step.shape[1]
    earliest = table.first.masked_fill(~is_large, rows).min()
    count, start = torch.stack([is_large.sum(1).max(), earliest]).tolist()
    if not count:
        return step
    places = is_large.long().argsort(dim=1, descending=True, stable=True)[:, :count]
    position = torch.arange(start, rows, device=step.device)
    for place in places.split(max(1, PAIRS_AT_ONCE // (len(step) * len(position))), 1):
        at_risk = position >= table.first.gather(1, place).unsqueeze(2)
        if table.entry is not None:
            at_risk &= table.entry[:, None, start:] < table.time.gather(1, place).unsqueeze(2)
        weight = table.weight[:, None, start:] * at_risk
        own = risk[..., start:].take_along_dim(interval.gather(1, place).unsqueeze(2), 1)
        target = torch.log1p(-table.hazard.gather(1, place))
        before = solved = step.gather(1, place)
        for _ in range(SOLVING_STEPS):
            survivors = (weight * (-own * solved.unsqueeze(2)).exp()).sum(2) / weight.sum(2)
            solved = solved * target / survivors.log()
        step = step.scatter(1, place, solved.where(is_large.gather(1, place), before))
    return step


def with_baselines(data: Data, name: str, times: Times) -> Data:
    """Each arm's, as (replicate, 2, row): some increasing times, and its step at each."""
    ends = data.shared[f"{name} intervals"]
    baselines = {}
    for arm in range(data[f"{name} risk"].shape[1]):
        table = LifeTable(times, data.weight * (arm_of(data) == arm))
        risk = data[f"{name} risk"][:, arm].take_along_dim(table.order.unsqueeze(1), 2)
        interval = place_in(ends, table.time).clamp_max(ends.shape[1] - 1)
        totals = torch.stack([table.at_risk(table.weight * each) for each in risk.unbind(1)], 1)
        mean_risk = totals.gather(1, interval.unsqueeze(1)).squeeze(1) / table.at_risk(table.weight)
        step = (-torch.log1p(-table.hazard) / mean_risk).where(table.hazard > 0, 0.0)
        step = _solved(table, risk, interval, step)
        baselines[f"{name} baseline {arm}"] = torch.stack([table.time, step], 1)
    return data.with_({}, baselines)


class Hazard:
    """In one arm."""

    def __init__(self, data: Data, name: str, arm: int) -> None:
        self.risk = data[f"{name} risk"][:, arm]  #: (replicate, interval, row)
        self.time, self.step = data.shared[f"{name} baseline {arm}"].unbind(1)
        self.total = pad(self.step.cumsum(1), (1, 0))
        self.at_ends = self._baseline(data.shared[f"{name} intervals"]).unsqueeze(1)
        self.at_starts = pad(self.at_ends, (1, 0))[..., :-1]

    def _baseline(self, time: Tensor) -> Tensor:
        return self.total.gather(1, place_in(self.time, time, right=True))

    def cumulative(self, time: Tensor) -> Tensor:
        """From (replicate, time) to the cumulative hazard by then, (replicate, time, row)."""
        so_far = self._baseline(time).unsqueeze(2).clamp(self.at_starts, self.at_ends)
        return (so_far - self.at_starts) @ self.risk
