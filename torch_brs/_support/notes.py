"""What a fit says about anything that it changed, left out or doubts."""

from __future__ import annotations

from collections.abc import Iterable
from enum import StrEnum
from typing import Any


class Severity(StrEnum):
    #: Something was changed or left out, and the answer stands.
    MINOR = "minor"
    #: The answer can be used, but its interval is rough, or it rests on a further assumption.
    CAUTION = "caution"
    #: The answer itself is in doubt.
    GRAVE = "grave"


MINOR, CAUTION, GRAVE = Severity

#: The code of a note that came as bare text, as from a file of release 0.3.0 or earlier.
UNCODED = "uncoded"
#: Leaving out rows biases an estimate by about their share, times how far they differ from the
#: others. From these shares on, that calls for caution, and then puts the answer in doubt.
NOTABLE_LOSS = 0.05
GRAVE_LOSS = 1 / 3


class Note(str):
    """A sentence or a few that name a cause for doubt, and the remedy.

    Attributes
    ----------
    code : str
        Its kind, such as ``"poor_overlap"``, for programs. Codes stay, while wordings may change.
    severity : str
        ``"minor"``, ``"caution"`` or ``"grave"``.
    text : str
        Its words. The note is itself that string.
    """

    code: str
    severity: Severity

    def __new__(cls, code: str, severity: str, text: str) -> Note:
        note = super().__new__(cls, text)
        note.code = code
        note.severity = Severity(severity)
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.code, str(self.severity), self.text)

    def __repr__(self) -> str:
        return f"Note({self.code!r}, {str(self.severity)!r}, {self.text!r})"

    @property
    def text(self) -> str:
        return str.__str__(self)

    def reworded(self, text: str) -> Note:
        return Note(self.code, self.severity, text)


def as_notes(texts: Iterable[str], severity: Severity) -> list[Note]:
    """Those that are bare text get this ``severity``."""
    return [each if isinstance(each, Note) else Note(UNCODED, severity, each) for each in texts]


def severity_of_losing(share: float) -> Severity:
    """For a note that this ``share`` of the rows or outcomes is in no estimate."""
    return GRAVE if share >= GRAVE_LOSS else CAUTION if share >= NOTABLE_LOSS else MINOR
