"""The opening of a report: the answer in a sentence, and whether anything speaks against it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from torch_brs._support.notes import CAUTION, GRAVE, MINOR, Note
from torch_brs.effects.contrasts import Contrast
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.record import Record
from torch_brs.effects.unadjusted import raw_difference


class Answer(NamedTuple):
    """Of one arm against the control. Each of the dicts has a mean, an SD and an interval."""

    outcome: str
    contrast: Contrast
    is_risk: bool
    adjusted: dict[str, float]
    raw: dict[str, float] | None
    lift: dict[str, float] | None

    @property
    def direction(self) -> str | None:
        """``None`` if the interval holds 0."""
        if self.adjusted["lower"] > 0:
            return "raises"
        return "lowers" if self.adjusted["upper"] < 0 else None


def answer(record: Record, contrast: Contrast) -> Answer:
    raw = lift = None
    if contrast.is_of_arm_means:
        raw = raw_difference(record, contrast)
        # A share of the control's mean says nothing on a scale whose 0 is arbitrary.
        is_amount = record.in_units(record.y[record.observed].min()) > -1e-6 * record.scale
        if is_amount and contrast.population.name in record.draws:
            with suppress(Undefined):
                lift = record.effect(replace(contrast, name="lift")).row()
    is_risk = record.family == "bernoulli" and contrast.is_of_arm_means
    adjusted = record.effect(contrast).row()
    if (
        raw
        and abs(raw["mean"] - adjusted["mean"]) < 1e-4 * raw["sd"]
        and not record.covariate_names
    ):
        raw = adjusted  # one estimate must not show two intervals
    return Answer(record.names["outcome"], contrast, is_risk, adjusted, raw, lift)


def by_gravity(notes: Sequence[Note]) -> tuple[list[Note], list[Note]]:
    """Those that should stop a reader, and the others with any that call for caution first."""
    grave, caution, minor = (
        [note for note in notes if note.severity is each] for each in (GRAVE, CAUTION, MINOR)
    )
    return grave, caution + minor
