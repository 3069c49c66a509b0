"""Time cut into intervals, with a case for each row and interval that learners can predict.

Time is cut into up to five intervals of equal cumulative hazard, or three for censoring. Beyond
2,000 rows those numbers grow as n^(1/5), while rows times intervals stay under two million. A
Bernoulli synthesis predicts the event in each from the arm, the interval and the covariates, and a
row that is censored in one counts if it passed the middle. That gives each row a relative risk in
each interval. Each arm's baseline hazard is then Breslow's (1972), at the exact times, and a group
has its own. The sum over k takes the events in 100 steps, each at its mean time. Without
covariates it takes them singly, up to 20 million rows times events, and is Kaplan–Meier.
"""

from __future__ import annotations

import math
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs.questions import Data, Regression
from torch_brs.questions.arms import arm_of
from torch_brs.questions.hazards import LifeTable, Times
from torch_brs.questions.ranks import place_in

#: An interval needs about so many events.
EVENTS_PER_INTERVAL = 20
#: Beyond so many rows, the intervals grow in number as this power of the rows, which is how a
#: smoother's do. They stop growing where a row in each would make so many cases.
FEW_ROWS, GROWTH, MOST_CASES = 2000, 0.2, 2_000_000
#: The intervals share the cumulative hazard equally down to this survival. The last takes the rest.
LEAST_SURVIVAL = 0.05
#: A learned probability of the event in an interval is held within these.
RISK_BOUNDS = (1e-6, 0.999)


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


class Intervals:
    """Of some ``times``, in so many ``arms``. There are at least the ``fewest``, or spare ones."""

    def __init__(self, times: Times, data: Data, fewest: int, arms: int = 2) -> None:
        grown = round(fewest * (data.rows / FEW_ROWS) ** GROWTH)
        self.count = max(fewest, min(grown, MOST_CASES // data.rows))
        self.data, self.arms = data, arms
        self.ends, self.middles = _intervals(times, data, self.count)
        self.number = torch.arange(self.count, device=self.ends.device)
        own = place_in(self.ends, times.time).unsqueeze(2) == self.number
        #: These two are (replicate, row, interval).
        self.happens = times.happened.unsqueeze(2) & own
        self.at_risk = times.at_risk(self.middles).mT

    def regression(self, response: Tensor, mask: Tensor, learners: Any) -> Regression:
        """On the covariates, the arm and the interval, and predicted at each arm and interval."""
        row = torch.arange(self.data.rows, device=mask.device).repeat_interleave(self.count)
        names = ["treated"] if self.arms == 2 else [f"arm {k}" for k in range(1, self.arms)]

        def indicators(arm: Any) -> dict[str, Any]:
            return {name: arm == k for k, name in enumerate(names, 1)}

        last = (self.middles.isfinite().sum(1, True) - 1).double()
        interval = self.number.expand_as(self.happens).flatten(1)
        pairs = product(range(self.arms), range(self.count))
        return Regression(
            response.expand_as(self.happens).flatten(1),
            learners,
            mask=mask.expand_as(self.happens).flatten(1),
            row=row,
            features=indicators(arm_of(self.data)[:, row]) | {"interval": interval},
            at=[indicators(arm) | {"interval": last.clamp_max(k)} for arm, k in pairs],
            may_be_constant=True,
        )

    def hazard(self, learners: Any) -> Regression:
        """A row that leaves or enters an interval counts if it is at risk at its middle."""
        return self.regression(self.happens, self.happens | self.at_risk, learners)

    def by_arm(self, predicted: Tensor) -> Tensor:
        """(replicate, arm, interval, row), from what a ``regression`` asked for."""
        return predicted.unflatten(1, (self.arms, -1))

    def relative_risks(self, predicted: Tensor) -> Tensor:
        """Likewise, for the ``hazard``."""
        return self.by_arm(-torch.log1p(-predicted.clamp(*RISK_BOUNDS)))
