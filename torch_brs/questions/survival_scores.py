"""The terms of one arm's survival scores, as ``survival`` defines them, a few steps at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.tensors import take
from torch_brs.questions import Data, hazards
from torch_brs.questions.arms import arm_of, inverse_weights
from torch_brs.questions.hazards import Hazard, Times
from torch_brs.questions.ranks import place_in

#: The scores' sum takes the events in about so many steps.
STEPS = 100
#: Without covariates it takes them one by one, up to this product of rows and steps.
MOST_EXACT = 20_000_000
#: So many steps are taken at once, each of at most this cumulative hazard, lest the sum overflow.
STEPS_AT_ONCE = 20
MOST_STEP = 30.0


def just_before(time: Tensor) -> Tensor:
    return time.nextafter(torch.full_like(time, -torch.inf))


def events(data: Data, horizon: float) -> Times:
    """Of any cause."""
    return Times(data["time"], data["event"] & (data["time"] <= horizon), data.columns.get("entry"))


def censorings(data: Data, horizon: float) -> Times:
    time = just_before(data["time"]).where(data["event"], data["time"])
    return Times(time, ~data["event"] & (time < horizon))


def _steps(data: Data, horizon: float, arm: int, at: Sequence[float]) -> tuple[Tensor, Tensor]:
    """The end of each step, and the mean time of its events, at which they all count."""
    time = data["time"]
    weight = data.weight * (events(data, horizon).happened & (arm_of(data) == arm))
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
    times = candidates.gather(1, place_in(counted, wanted)).clamp_max(horizon)
    asked = weight.new_tensor([*at, horizon]).expand(len(weight), -1)
    ends = torch.cat([times, asked], 1).sort(1).values
    step = place_in(ends, time).clamp_max(ends.shape[1] - 1)
    total = torch.zeros_like(ends).scatter_add_(1, step, weight)
    early = torch.zeros_like(ends).scatter_add_(1, step, weight * (ends.gather(1, step) - time))
    return ends, ends - early / total.clamp_min(1e-300)


def _learned_at(data: Data, name: str, arm: int, times: Tensor) -> Tensor:
    """(replicate, time, row), of a column that has a value in each of the events' intervals."""
    ends = data.shared["event intervals"]
    return take(data[name][:, arm], place_in(ends, times).clamp_max(ends.shape[1] - 1))


def _followed(data: Data, arm: int, times: Tensor, at_risk: Tensor, surviving: Tensor) -> Tensor:
    """G just before some ``times``: the probability of being at risk, over that of ``surviving``.

    With late entry the former is learned as it is, and scaled so that the rows that are ``at_risk``
    weigh as much as the whole arm.
    """
    least = (data.clip * data.has_covariates).clamp_min(1e-12).unsqueeze(1)
    if "entry" not in data:
        return (-Hazard(data, "censoring", arm).cumulative(just_before(times))).exp().maximum(least)
    learned = _learned_at(data, "at risk", arm, times)
    weight = inverse_weights(data)[:, arm, None]
    relative = (learned / data.mean(learned, weight)).maximum(least)
    probability = relative * data.mean(at_risk / relative, weight)
    return probability.clamp_min(1e-100) / surviving.clamp_min(1e-100)


def terms(
    data: Data, horizon: float, arm: int, at: Sequence[float]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Not having had the event, and what the inverse weight multiplies: (replicate, point, row).

    The points are the increasing times ``at``, a few at a time, and then the restricted mean.
    """
    hazard = Hazard(data, "event", arm)
    ends, middles = _steps(data, horizon, arm, at)
    starts = pad(ends, (1, 0), value=-torch.inf)[:, :-1]
    spans = pad(middles, (0, 1), value=horizon).diff(dim=1)
    place = place_in(ends, ends.new_tensor(at).expand(len(ends), -1))
    first, last = place.amin(0).tolist(), place.amax(0).tolist()
    time, event = data["time"].unsqueeze(1), data["event"].unsqueeze(1)
    so_far = torch.zeros_like(time)
    of_any = of_interest = torch.stack([so_far + 1, so_far])
    area = of_any * middles[:, :1, None]
    waiting: dict[int, Tensor] = {}
    size = min(STEPS_AT_ONCE, max(1, hazards.PAIRS_AT_ONCE // time.numel()))
    for begin in range(0, ends.shape[1], size):
        block = slice(begin, begin + size)
        start, middle, end = (each[:, block, None] for each in (starts, middles, ends))
        cumulative = hazard.cumulative(ends[:, block])
        step = cumulative.diff(dim=1, prepend=so_far).clamp_max(MOST_STEP)
        happens = event & (time > start) & (time <= end)
        at_risk = (time > start).where(event, time >= middle)
        if "entry" in data:
            at_risk &= happens | (data["entry"].unsqueeze(1) < middle)
        followed = _followed(data, arm, middles[:, block], at_risk, (step - cumulative).exp())
        surviving = (-step.cumsum(1)).exp()
        increments = at_risk * (happens + torch.expm1(-step)) / (followed * surviving)
        corrections = surviving * (of_any[1] - increments.cumsum(1))
        found = torch.stack([(-cumulative).exp(), corrections])
        before, of_any, so_far = of_any, found[:, :, -1:], cumulative[:, -1:]
        if "of interest" in data:
            share = _learned_at(data, "share of interest", arm, middles[:, block])
            changes = share * found.diff(dim=2, prepend=before)
            changes[1] -= happens * (data["of interest"].unsqueeze(1).double() - share) / followed
            found = of_interest + changes.cumsum(2)
            of_interest = found[:, :, -1:]
        area = area + spans[:, None, block] @ found
        for point in (k for k in range(len(at)) if first[k] < block.stop and last[k] >= begin):
            within = (place[:, point] - begin).view(1, -1, 1, 1)
            own = found.take_along_dim(within.clamp(0, found.shape[2] - 1), 2)
            waiting[point] = own.where(within >= 0, waiting.get(point, own))
            if last[point] < block.stop:
                yield waiting[point][0], waiting.pop(point)[1]
    yield area[0], area[1]
