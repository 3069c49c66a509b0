"""Tables of times to an event that are kept otherwise than ``BRSSurvival`` reads them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.constants import FEW_EVENTS
from torch_brs._support.notes import GRAVE, Note
from torch_brs.data.columns import as_labels, label
from torch_brs.data.spelling import folded

_NO_EVENT = re.compile(
    r"(?i)cnsr|cens|alive|surviv|living|retained|ongoing|still|(?<![a-z])active"
    r"|(event|disease|relapse)[\W_]?free|no[\W_]?event"
)
#: With this share of the rows, an event at the last time is a heap.
HEAP = 0.02


def read_status(status: pd.Series, event: Any, censored: Any, notes: list[Note]) -> pd.DataFrame:
    """Whether each row had any event, and whether it had one of the labels in ``event``."""
    labels = as_labels(status, notes)
    known = {folded(each): each for each in labels.cat.categories}

    def has(option: str, wanted: Any) -> pd.Series:
        listed = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
        if not listed or any(folded(label(each)) not in known for each in listed):
            raise ValueError(
                f"{option} is {wanted!r}, but the event indicator has the "
                f"labels {listing(known.values())}. Name one of them, or a list."
            )
        return labels.isin([known[folded(label(each))] for each in listed])

    had_any = ~has("censored", censored)
    if event is None and labels[had_any].nunique() > 1:
        raise ValueError(
            f"The events have the labels {listing(labels[had_any].dropna().unique())}. Name the "
            "one that you ask about with event=... (--event), or a list of several."
        )
    of_interest = had_any if event is None else has("event", event)
    if (of_interest & ~had_any).any():
        raise ValueError("event and censored name the same label. Give each its own.")
    return (
        pd.DataFrame({"any": had_any, "of interest": of_interest}).astype(float).mask(labels.isna())
    )


def flag_of_censoring(name: str) -> list[Note]:
    """For an indicator whose label for an event was not named."""
    text = (
        f"The event indicator {name!r} was read as yes where the event came, but its name suggests "
        "that it is yes where the row was censored. Then every estimate is wrong: pass event=0, or "
        "whichever label marks an event (--event). Naming that label silences this."
    )
    return [Note("censoring_flag", GRAVE, text)] if _NO_EVENT.search(name) else []


def censored_rows_lost(time: np.ndarray, event: np.ndarray, lacks_flags: bool) -> list[Note]:
    """Those without an event were given a time of 0, or a blank for their flag."""
    at_zero = (~event & (time == 0)).sum()
    if at_zero >= max(FEW_EVENTS, (~event).sum() / 2):
        text = (
            f"{at_zero:,} of the censored rows have a time of 0, so they count for nothing, and "
            "survival comes out too low. Give them the time at which they were last seen."
        )
    elif lacks_flags and event.all():
        text = (
            "The rows with a blank event indicator were left out, and all the others had the "
            "event, so survival comes out too low. If a blank means censored, fill it in with 0."
        )
    else:
        return []
    return [Note("selective_loss", GRAVE, text)]


def capped_times(
    time: np.ndarray, event: np.ndarray, people: np.ndarray, horizon: float
) -> list[Note]:
    """Follow-up that ends in a heap of events, with nobody censored there."""
    times, place = np.unique(time, return_inverse=True)
    events = np.bincount(place, people * event)
    is_heap = events[-1] >= max(FEW_EVENTS, HEAP * people.sum(), 1.5 * events[-2:-1].sum())
    text = (
        f"All {events[-1]:,.0f} rows at the greatest time, {times[-1]:g}, are marked as events, so "
        "survival falls to 0 there. If follow-up was cut at that time, mark them as censored, or "
        "choose an earlier horizon."
    )
    is_capped = is_heap and times[-1] <= horizon and event[time == times[-1]].all()
    return [Note("times_capped", GRAVE, text)] if is_capped else []


def several_rows_a_person(time: np.ndarray, event: np.ndarray, person: np.ndarray) -> list[Note]:
    """If only the last of each ``person``'s rows is ever an event, they are spells of one life."""
    rows = pd.DataFrame({"time": time, "event": event}).groupby(person)
    is_last = time == rows.time.transform("max")
    counted = event & (rows.time.transform("nunique") > 1)
    text = (
        "The rows of a cluster look like one person's episodes, as only its last row is ever an "
        "event. Each was taken for a person, which overstates survival. Keep one row for each "
        "person: the last row's time and event, with the covariates of the first."
    )
    are_episodes = counted.sum() >= FEW_EVENTS and is_last[counted].mean() > 0.99
    return [Note("repeated_units", GRAVE, text)] if are_episodes else []
