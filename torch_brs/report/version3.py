"""Up to format version 3, a saved result held its notes as bare text, and a curve no draws."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from torch_brs._support.notes import CAUTION, GRAVE, UNCODED, Note
from torch_brs.effects.record import Record

#: Release 0.3.0 took a note that says one of these to be grave.
GRAVE_PHRASES = (
    "have not removed the confounding",
    "Poor overlap",
    "sample ratio",
    "otherwise than the known propensity",
    "chains disagree",
    "extreme draws",
    "separates the arms",
    "nearly a function of the outcome",
    "tells for nearly every row",
    "too narrow",
    "extrapolation",
    "not doubly robust",
    "codes for a missing value",
    "far beyond all its others",
    "censored",
    "panel",
    "before and after",
    "Few events",
    "weak",
    "not parallel",
)


def as_note(text: str) -> Note:
    own_words = re.sub(r"(?<!\w)'.*?'(?!\w)", "", text)  # without the names that it quotes
    is_grave = any(phrase in own_words for phrase in GRAVE_PHRASES)
    return Note(UNCODED, GRAVE if is_grave else CAUTION, text)


def curve_record(fields: dict[str, Any]) -> Record:
    """Its draws are worked out from the columns and the predictions that it holds."""
    fields = dict(fields)
    columns, shared, sampling = fields["columns"], fields.pop("shared"), fields.pop("sampling")
    attributes = vars(fields["question"])
    labels = shared.pop("periods", None)
    y = columns.get("outcome", columns.get("time"))
    z = columns.get("treated", np.zeros(y.shape[-1]))
    if "cells" in shared:
        cells = shared.pop("cells").tolist()
        periods = list(map(str, labels["period"]))
        attributes |= {"cells": cells, "periods": periods, "propensity_of": list(range(len(cells)))}
        y = np.zeros(len(z))
    if "point mass" in shared:
        attributes["masses"] = [] if (mass := shared.pop("point mass")) is None else [mass]
    fields["reading"] |= {"inputs": fields.pop("has_inputs")}
    count = sampling["count"]
    record = Record(
        **fields,
        names=attributes.pop("names"),
        family="gaussian",
        centre=0.0,
        scale=1.0,
        clip=fields["settings"]["clip"],
        y=y,
        z=z.astype(np.int64),
        weight=sampling["weight"],
        count=None if count is None else count.astype(np.int64),
        cluster=sampling["cluster"],
        draws={},
        shared=shared,
        labels=labels,
    )
    draws, estimates = record.held(record.adjusted())
    return replace(record, draws=draws, estimates=estimates)
