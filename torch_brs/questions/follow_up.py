"""Who is followed for how long in one data set of times to an event, and its causes for doubt."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_brs._support.constants import FEW_EVENTS, POOR_SHARE, RARELY_OBSERVED
from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs.data.batch import membership
from torch_brs.data.limits import FEW_UNITS
from torch_brs.effects.estimands import Undefined
from torch_brs.questions import Data
from torch_brs.questions.arms import arm_of
from torch_brs.questions.hazards import Hazard, LifeTable
from torch_brs.questions.survival_scores import censorings, events, just_before, terms


def require_follow_up(data: Data, horizon: float, arms: Sequence[str]) -> None:
    for arm, word in enumerate(arms):
        inside = arm_of(data) == arm
        last = data["time"][inside].max()
        if last < horizon and not data["event"][inside & (data["time"] == last)].all():
            raise Undefined(
                f"Nobody in the {word} arm is followed to the horizon of {horizon:g}: its last "
                f"time is {last:g}. Choose an earlier horizon, in the units of the times."
            )


def at_risk(data: Data, arms: int, times: Sequence[float]) -> Tensor:
    """(arm, time): how many people."""
    by_arm = membership(arm_of(data), arms)[0] * data.people
    by_time = (events(data, torch.inf).at_risk(by_arm.new_tensor([[each]]))[0] for each in times)
    return torch.stack([(by_arm * each).sum(1) for each in by_time], 1).long()


def counts(data: Data, horizon: float, arms: int) -> dict[str, Tensor]:
    """Of each arm's people."""
    happened = events(data, horizon).happened
    counted = {"events": happened}
    if "of interest" in data:
        counted = {
            "events": happened & data["of interest"],
            "competing": happened & ~data["of interest"],
        }
    counted["censored"] = censorings(data, horizon).happened
    by_arm = membership(arm_of(data), arms)[0] * data.people
    found = {name: (by_arm * each).sum(1).long() for name, each in counted.items()}
    return found | {"at_horizon": at_risk(data, arms, [horizon])[:, 0]}


def uncensored(data: Data, horizon: float, arm: int) -> Tensor:
    before = just_before(torch.full_like(data.clip, horizon))
    return (-Hazard(data, "censoring", arm).cumulative(before)[:, 0]).exp()


def at_the_horizon(data: Data, horizon: float, arms: Sequence[str]) -> dict[str, Tensor]:
    """What was learned at each row."""
    names = dict(enumerate(["0", "1"] if len(arms) == 2 else [f"[{each}]" for each in arms]))
    free = {
        name: next(terms(data, horizon, arm, [horizon]))[0][0, 0] for arm, name in names.items()
    }
    found = {f"survival{name}": each for name, each in free.items()}
    if "of interest" in data:
        found = {f"risk{name}": 1 - each for name, each in free.items()}
    if "entry" not in data:
        found |= {f"uncensored{k}": uncensored(data, horizon, arm)[0] for arm, k in names.items()}
    if len(arms) == 2:
        return found | {"propensity": data["propensity"][0]}
    return found | {f"propensity{name}": data["propensity"][0, arm] for arm, name in names.items()}


def _thin_start(data: Data, horizon: float, arm: int, word: str) -> Iterator[Note]:
    """With late entry, the first events may come while hardly anyone is at risk."""
    times = events(data, horizon)
    table = LifeTable(times, data.people * (arm_of(data) == arm))
    size = table.at_risk(table.weight)[0]
    is_thin = (size < FEW_EVENTS) & (torch.arange(data.rows) < size.argmax())
    is_thin &= times.happened.gather(1, table.order)[0]
    if is_thin.any():
        text = (
            f"Up to the time {table.time[0, is_thin].max():g} there are events while fewer than "
            f"{FEW_EVENTS} of the {word} arm are at risk, so its whole curve rests on those few. "
            "Count from a later time, at which more have entered, and leave out who left before."
        )
        yield Note("few_at_risk", GRAVE if table.hazard[0, is_thin].any() else CAUTION, text)


def doubts(data: Data, horizon: float, arms: Sequence[str]) -> Iterator[Note]:
    counted = counts(data, horizon, len(arms))
    for arm, word in enumerate(arms):
        seen, censored, at_horizon = (
            int(counted[k][arm]) for k in ("events", "censored", "at_horizon")
        )
        rarely = 0.0
        if "entry" in data:
            yield from _thin_start(data, horizon, arm, word)
        else:
            rarely = data.mean(uncensored(data, horizon, arm) < RARELY_OBSERVED).item()
        if at_horizon < min(FEW_UNITS, censored):
            text = (
                f"Few are followed to the horizon of {horizon:g}: {at_horizon} in the {word} arm. "
                "The intervals near it may be too narrow. Choose an earlier one."
            )
            yield Note("few_at_horizon", CAUTION, text)
        elif rarely > POOR_SHARE:
            text = (
                f"Few of some kinds of rows are followed to the horizon of {horizon:g}: in the "
                f"{word} arm, {rarely:.0%} would stay uncensored with a probability below "
                f"{RARELY_OBSERVED}. For them the estimates lean on extrapolation. Choose an "
                "earlier horizon."
            )
            yield Note("rarely_observed", GRAVE, text)
        if seen < FEW_EVENTS:
            text = (
                f"Few events: the {word} arm has {seen} by the horizon. Its intervals allow for "
                "that, and say more than its estimates do. Report them, or choose a later horizon."
            )
            yield Note("few_events", CAUTION, text)
