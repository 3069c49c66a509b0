"""The hazard of an event, or of censoring, given the covariates and the arm.

Time is cut into intervals. Learners predict the event in each from those who reach it, which
gives every row a relative risk in each interval. Within an interval hazards are proportional, with
each arm's own baseline at the exact times (Breslow, 1972). With equal risks that is Kaplan–Meier.

Tensors are (replicate, row) unless stated.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs.questions import Data, Regression
from torch_brs.questions.ranks import place_in

#: An interval needs about so many events.
EVENTS_PER_INTERVAL = 20
#: Beyond so many rows, the intervals grow in number as this power of the rows, which is how a
#: smoother's do. They stop growing where a row in each would make so many cases.
FEW_ROWS, GROWTH, MOST_CASES = 2000, 0.2, 2_000_000
#: The intervals share the cumulative hazard equally down to this survival. The last takes the rest.
LEAST_SURVIVAL = 0.05
#: Above this hazard at a single time, the baseline is solved for, and not taken as linear.
LARGE_HAZARD = 0.02
SOLVING_STEPS = 8
#: Keeps a cumulative hazard finite where all who are left have the event.
MOST_HAZARD = 1 - 1e-12
#: A learned probability of the event in an interval is held within these.
RISK_BOUNDS = (1e-6, 0.999)
#: So many pairs of a row and a time are worked on at once.
PAIRS_AT_ONCE = 2**22


class Times(NamedTuple):
    """Each row is at risk up to and including its ``time``."""

    time: Tensor
    happened: Tensor  #: by the horizon


class LifeTable:
    """Its tensors go by the rows in the order of their times. Tied rows count at their last."""

    def __init__(self, times: Times, weight: Tensor) -> None:
        self.time, self.order = times.time.sort(1)
        self.weight = weight.gather(1, self.order)
        self.first = place_in(self.time, self.time)
        last = place_in(self.time, self.time, right=True) - 1
        events = self.weight * times.happened.gather(1, self.order)
        events = torch.zeros_like(events).scatter_add_(1, last, events)
        #: Kaplan–Meier's.
        self.hazard = (events / self.at_risk(self.weight).clamp_min(1e-300)).clamp_max(MOST_HAZARD)

    def at_risk(self, values: Tensor) -> Tensor:
        """The sum of the ``values`` over those at risk at each time."""
        return values.flip(1).cumsum(1).flip(1).gather(1, self.first)


def _intervals(times: Times, data: Data, most: int) -> tuple[Tensor, Tensor]:
    """The time at which each ends, and that by which half of its hazard has passed.

    Both are (replicate, interval), and are infinite for those that there are too few events for.
    """
    table = LifeTable(times, data.weight)
    total = -torch.log1p(-table.hazard).cumsum(1)
    events = (data.people * times.happened).sum(1, True)
    count = (events // EVENTS_PER_INTERVAL).clamp(1, most)
    number = torch.arange(1, most + 1, device=total.device)
    marks = total[:, -1:].clamp_max(-math.log(LEAST_SURVIVAL)) * number / count
    last = place_in(total, marks.where(number < count, total[:, -1:]))
    is_repeated = last == pad(last, (1, 0), value=-1)[:, :-1]
    last, order = (last + data.rows * is_repeated).sort(1)
    is_spare = is_repeated.gather(1, order)
    last = last % data.rows
    reached = pad(total.gather(1, last), (1, 0))
    passed = reached.clamp_max(-2 * math.log(LEAST_SURVIVAL))
    first = place_in(total, reached[:, :-1], right=True)
    middle = place_in(total, (passed[:, :-1] + passed[:, 1:]) / 2).maximum(first).minimum(last)
    ends = table.time.gather(1, last).masked_fill(is_spare | (events == 0), torch.inf)
    return ends, table.time.gather(1, middle).masked_fill(is_spare, torch.inf)


def hazard_regression(
    times: Times, data: Data, fewest: int, learners: Any
) -> tuple[Regression, Tensor]:
    """With a case for each row and interval that it reaches, and the intervals' ends.

    A row that leaves an interval early for another reason counts if it has passed the middle.
    """
    grown = round(fewest * (data.rows / FEW_ROWS) ** GROWTH)
    most = max(fewest, min(grown, MOST_CASES // data.rows))
    ends, middles = _intervals(times, data, most)
    interval = torch.arange(most, device=ends.device)
    happens = times.happened.unsqueeze(2) & (place_in(ends, times.time).unsqueeze(2) == interval)
    reaches = happens | (times.time.unsqueeze(2) >= middles.unsqueeze(1))
    row = torch.arange(data.rows, device=ends.device).repeat_interleave(most)
    last = (middles.isfinite().sum(1, True) - 1).double()
    regression = Regression(
        happens.flatten(1),
        learners,
        mask=reaches.flatten(1),
        row=row,
        features={
            "treated": data["treated"][:, row],
            "interval": interval.expand_as(happens).flatten(1),
        },
        at=[{"treated": arm, "interval": last.clamp_max(k)} for arm in (0, 1) for k in range(most)],
        may_be_constant=True,
    )
    return regression, ends


def relative_risks(probability: Tensor) -> Tensor:
    """(replicate, arm, interval, row), from what ``hazard_regression`` asked for."""
    return -torch.log1p(-probability.clamp(*RISK_BOUNDS)).unflatten(1, (2, -1))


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
    for arm in (0, 1):
        table = LifeTable(times, data.weight * (data["treated"] == arm))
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
