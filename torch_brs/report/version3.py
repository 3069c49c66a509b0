"""Up to format version 3, a saved result held its notes as bare text."""

from __future__ import annotations

import re

from torch_brs._support.notes import CAUTION, GRAVE, UNCODED, Note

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
