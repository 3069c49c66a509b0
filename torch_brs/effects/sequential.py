"""Intervals and p-values that hold at every look at a growing sample.

This is the asymptotic confidence sequence of Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas
(2024), which is Robbins's normal mixture. With r proportional to the rows so far, an estimate stays
within √((1 + 1/r)·log((1 + r)/α²)) of its SDs at all times, with the probability 1 − α.
"""

from __future__ import annotations

import math

from torch_brs._support.checks import whole_number

#: At the planned size r is this, which makes the 95% interval shortest there. It is the same at
#: every level, so that a p-value is below α just when that interval excludes the null.
PLANNED_INFORMATION = 8.2


def _information(size: int | None, planned: int) -> float:
    whole_number("sequential, the planned number of rows,", planned, 2)
    if size is None:
        raise ValueError(
            "Only the effect of a whole fit has an interval for every look. Leave sequential out."
        )
    return PLANNED_INFORMATION * size / planned


def critical_value(level: float, size: int | None, planned: int) -> float:
    r = _information(size, planned)
    return math.sqrt((1 + 1 / r) * math.log((1 + r) / (1 - level) ** 2))


def p_value(z: float, size: int | None, planned: int) -> float:
    r = _information(size, planned)
    return min(1.0, math.sqrt(1 + r) * math.exp(-(z**2) * r / (2 * (1 + r))))
