"""What follows from the joint posterior of several effects: ratio metrics, and simultaneous bands.

The outcomes of one fit share their bootstrap weights, so their draws correspond one to one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_brs._support.notes import GRAVE, Note
from torch_brs.effects.contrasts import Contrast
from torch_brs.effects.effect import Effect
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.record import Record


def per_unit_of(record: Record, per: Record, contrast: Contrast) -> Effect:
    """The ``contrast`` of the ratios of two outcomes' means."""
    name, divisor = record.names["outcome"], per.names["outcome"]
    # Several arms are numbered by their size, in an outcome's rows.
    order = [per.arms.labels.index(label) for label in record.arms.labels]
    population = contrast.population
    ours = population.name
    their_focus = None if population.focus is None else order[population.focus]
    theirs = population._replace(focus=their_focus).name
    if per.draws[theirs][..., order][..., contrast.involved].min() <= 0:
        raise Undefined(
            f"{name!r} per {divisor!r} is undefined: an arm's mean of {divisor!r} may be 0 or "
            "less. Report the two outcomes apart."
        )

    def estimate(own: Record, key: str) -> np.ndarray:
        return own.estimates.get(key, own.draws[key]).mean((0, 1), keepdims=True)

    with np.errstate(divide="ignore", invalid="ignore"):  # in arms that are not asked about
        draws = {ours: record.draws[ours] / per.draws[theirs][..., order]}
        estimates = {ours: estimate(record, ours) / estimate(per, theirs)[..., order]}
        are_apart = record.estimates or per.estimates
        ratios = replace(record, draws=draws, by_repeat=None)
        return replace(ratios, estimates=estimates if are_apart else {}).effect(contrast)


def ratio_metric(record: Record, per: Record, contrast: Contrast, notes: list[Note]) -> Effect:
    """``per_unit_of``, with a note if the two outcomes are of other rows."""
    if not record.kept.equals(per.kept):
        text = (
            f"{record.names['outcome']!r} and {per.names['outcome']!r} are missing in different "
            "rows, so this divides means of different people. Fill in what is really 0, or use "
            "missing='model'."
        )
        notes.append(Note("ratio_of_other_rows", GRAVE, text))
    return per_unit_of(record, per, contrast)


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
