"""What follows from the joint posterior of several effects: ratio metrics, and simultaneous bands.

The outcomes of one fit share their bootstrap weights, so their draws correspond one to one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torch_brs._support.notes import GRAVE, Note
from torch_brs.effects.contrasts import Contrast
from torch_brs.effects.effect import Effect
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.record import Record


def per_unit_of(
    record: Record, per: Record, contrast: Contrast, numerator: np.ndarray, denominator: np.ndarray
) -> Effect:
    """The ``contrast`` of the ratios of two outcomes' means, whose draws are (…, arm)."""
    name, divisor = record.names["outcome"], per.names["outcome"]
    if denominator[..., contrast.involved].min() <= 0:
        raise Undefined(
            f"{name!r} per {divisor!r} is undefined: an arm's mean of {divisor!r} may be 0 or "
            "less. Report the two outcomes apart."
        )
    with np.errstate(divide="ignore", invalid="ignore"):  # in arms that are not asked about
        return contrast.effect({contrast.population.name: numerator / denominator})


def ratio_metric(record: Record, per: Record, contrast: Contrast, notes: list[Note]) -> Effect:
    """The ``contrast`` of each arm's mean outcome over its mean of the outcome ``per``."""
    name, divisor = record.names["outcome"], per.names["outcome"]
    if record.arms != per.arms:  # several arms are numbered by their size, in an outcome's rows
        order = [per.arms.labels.index(label) for label in record.arms.labels]
        focus = contrast.population.focus
        theirs = contrast.population._replace(focus=None if focus is None else order[focus])
        denominator = per.draws[theirs.name][..., order]
    else:
        denominator = per.draws[contrast.population.name]
    if not record.kept.equals(per.kept):
        text = (
            f"{name!r} and {divisor!r} are missing in different rows, so this divides means of "
            "different people. Fill in what is really 0, or use missing='model'."
        )
        notes.append(Note("ratio_of_other_rows", GRAVE, text))
    return per_unit_of(record, per, contrast, record.draws[contrast.population.name], denominator)


def simultaneous_intervals(effects: Sequence[Effect], level: float) -> np.ndarray:
    """(effect, end): they all hold at once with the probability ``level``.

    This is the sup-t band (Montiel Olea and Plagborg-Møller, 2019). No interval is left shorter
    than it is alone, which matters for a skewed posterior.
    """
    alone = np.array([each.interval(level) for each in effects])
    sd = np.array([each.sd for each in effects])
    varies = np.isfinite(alone).all(1) & (sd > 0)
    if varies.sum() < 2:
        return alone
    mean = np.array([each.mean for each in effects])
    draws = np.column_stack([each.draws for each in effects])
    critical = np.quantile((np.abs(draws - mean)[:, varies] / sd[varies]).max(1), level)
    lower = np.minimum(alone[:, 0], mean - critical * sd)
    return np.column_stack([lower, np.maximum(alone[:, 1], mean + critical * sd)])
