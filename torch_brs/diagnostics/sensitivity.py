"""How strong an unmeasured confounder would have to be to explain the effect away."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from torch_brs._support.checks import one_of
from torch_brs.effects.effect import RATIOS, resolve
from torch_brs.effects.record import Record

BOUNDED = ("ate", "att", "atc")


def honest_nuisances(record: Record) -> np.ndarray:
    """Nuisances that have not seen their own row. Any others understate what is left unexplained.

    A result saved by 0.1.0 has none, and the plain average of its learners comes nearest.
    """
    return record.comparators["SA"] if record.held_out is None else record.held_out


def robustness_value(record: Record, nuisances: np.ndarray, estimand: str, effect: float) -> float:
    """The share r at which the bias bound r/√(1 − r)·σν of Chernozhukov et al. reaches ``effect``.

    σ² is the outcome's residual variance, and ν² the second moment of the Riesz representer α,
    estimated as 2·m(α) − α², which is robust to error in α.
    """
    control, treated, chance = nuisances
    chance = chance.clip(record.clip, 1 - record.clip)
    z = record.z
    weight = record.weight
    focus, tilt = {"ate": (np.ones_like(z), 1.0), "att": (z, chance), "atc": (1 - z, 1 - chance)}[
        estimand
    ]
    share = np.average(focus, weights=weight)
    alpha = tilt / share * (z / chance - (1 - z) / (1 - chance))
    moment = focus * tilt / share**2 / (chance * (1 - chance))
    nu = np.average(2 * moment - alpha**2, weights=weight)
    nu = nu if nu > 0 else np.average(alpha**2, weights=weight)
    sigma = np.average((record.y - np.where(z == 1, treated, control)) ** 2, weights=weight)
    strength = (effect / record.scale) ** 2 / max(sigma * nu, 1e-100)
    return float(2 / (1 + math.sqrt(1 + 4 / strength))) if strength else 0.0


def e_value(risk_ratio: float) -> float:
    """VanderWeele and Ding's E-value."""
    above_one = max(risk_ratio, 1 / risk_ratio)
    return above_one + math.sqrt(above_one * (above_one - 1))


def sensitivity(record: Record, estimand: str, level: float) -> pd.Series:
    """The measure at the posterior mean, and at the interval's end nearer to no effect."""
    estimand = one_of(
        "For sensitivity, the estimand", resolve(estimand, record.family), BOUNDED + RATIOS
    )
    effect = record.effect(estimand)
    null = float(estimand in RATIOS)
    points = effect.mean, float(np.clip(null, *effect.interval(level)))
    if estimand in BOUNDED:
        name = "robustness_value"
        nuisances = honest_nuisances(record)
        values = [robustness_value(record, nuisances, estimand, point) for point in points]
    else:
        # An odds ratio stands in for the risk ratio if the event is rare, and its root otherwise.
        common = np.average(record.y, weights=record.weight) > 0.15
        power = 0.5 if estimand == "odds_ratio" and common else 1.0
        name = "e_value"
        values = [e_value(point**power) for point in points]
    return pd.Series(values, [name, f"{name}_interval"], name=estimand)
