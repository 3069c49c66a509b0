"""The options of training that the networks share, checked and turned into a schedule."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from torch_brs._support.checks import listing, whole_number
from torch_brs.learners.neural.training import CHECK_EVERY, Schedule

#: The steps that 1,000 rows get grow with this power of the rows, up to so many times.
STEPS_POWER = 0.33
MOST_GROWTH = 10


def usual_steps(rows: int, at_a_thousand: int) -> int:
    growth = min(MOST_GROWTH, (max(rows, 200) / 1000) ** STEPS_POWER)
    return CHECK_EVERY * math.ceil(at_a_thousand * growth / CHECK_EVERY)


def usual_batch_size(rows: int) -> int:
    return 64 if rows <= 1500 else 128 if rows <= 4000 else 256 if rows <= 50_000 else 512


def _numbers(name: str, given: Any) -> tuple[float, ...]:
    values: list[Any] = [given] if isinstance(given, Real | str) or given is None else list(given)
    if not values or not all(isinstance(v, Real) and 0 <= float(v) < math.inf for v in values):
        raise ValueError(f"{name} must be at least 0, and finite; got {listing(values)}.")
    return tuple(map(float, values))


def make_schedule(
    steps: int,
    batch_size: int,
    learning_rate: float,
    patience: int | None,
    weight_decay: float | Sequence[float] | None,
    usual_decays: tuple[float, ...],
) -> Schedule:
    """Without a ``weight_decay``, the ``usual_decays`` are tried, which are relative ones."""
    return Schedule(
        steps=whole_number("The number of steps", steps, 1),
        batch_size=whole_number("batch_size", batch_size, 1),
        learning_rate=_numbers("learning_rate", [learning_rate])[0],
        patience=None if patience is None else whole_number("patience", patience, 1),
        decays=usual_decays if weight_decay is None else _numbers("weight_decay", weight_decay),
        relative=weight_decay is None,
    )
