"""How strong an unmeasured confounder would have to be to explain the effect away."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from torch_brs._support.checks import one_of
from torch_brs.effects.contrasts import Contrast
from torch_brs.effects.estimands import ESTIMANDS
from torch_brs.effects.record import Record, per_unit
from torch_brs.effects.scores import Nuisances, tilt_of

#: An odds ratio stands in for the risk ratio of a rarer event than this, and its root otherwise.
RARE_EVENT = 0.15


def _representer_moment(record: Record, nuisance: Nuisances, contrast: Contrast) -> float:
    """The second moment of the Riesz representer α, as 2·m(α) − α², which is robust to error in α.

    Where that is not positive, or outcomes are missing, it is the plain mean of α².
    """
    units = record.units
    clipped = nuisance.propensity.clamp(record.clip, 1 - record.clip)
    tilt = tilt_of(contrast.population, nuisance._replace(propensity=clipped), units, record.clip)
    share, weight, own = (per_unit(each)[0] for each in (*tilt, units.own(clipped)))
    size = np.average(share, weights=record.weight)
    alpha = weight * np.isin(record.z, contrast.involved) / size
    if nuisance.observation is not None:
        alpha = alpha * record.observed / per_unit(nuisance.observation)[0]
        return float(np.average(alpha**2, weights=record.weight))
    reciprocals = (1 / per_unit(clipped)[contrast.involved]).sum(0)
    moment = share * weight * own * reciprocals / size**2
    robust = np.average(2 * moment - alpha**2, weights=record.weight)
    return float(robust if robust > 0 else np.average(alpha**2, weights=record.weight))


def robustness_value(
    record: Record, nuisance: Nuisances, contrast: Contrast, effect: float
) -> float:
    """The share r at which the bias bound r/√(1 − r)·σν of Chernozhukov et al. reaches ``effect``.

    σ² is the outcome's residual variance, and ν² the second moment of the Riesz representer.
    """
    residual = record.y - per_unit(record.units.own(nuisance.outcome))[0]
    noise = np.average(np.nan_to_num(residual) ** 2, weights=record.weight * record.observed)
    bound = noise * _representer_moment(record, nuisance, contrast)
    strength = (effect / record.scale) ** 2 / max(bound, 1e-100)
    return float(2 / (1 + math.sqrt(1 + 4 / strength))) if strength else 0.0


def e_value(risk_ratio: float) -> float:
    """VanderWeele and Ding's E-value."""
    above_one = max(risk_ratio, 1 / risk_ratio)
    return above_one + math.sqrt(above_one * (above_one - 1))


def sensitivity(record: Record, contrast: Contrast, level: float) -> pd.Series:
    """The measure at the posterior mean, and at the interval's end nearer to no effect."""
    measured = [name for name, each in ESTIMANDS.items() if each.sensitivity]
    one_of("For sensitivity, the estimand", contrast.name, measured)
    estimand = contrast.estimand
    effect = record.effect(contrast)
    points = [effect.mean, float(np.clip(estimand.null or 0.0, *effect.interval(level)))]
    if estimand.sensitivity == "robustness value":
        name = "robustness_value"
        values = [robustness_value(record, record.held_out, contrast, each) for each in points]
    else:
        name = "e_value"
        risk = np.average(np.nan_to_num(record.y), weights=record.weight * record.observed)
        power = 0.5 if estimand.sensitivity == "E-value of odds" and risk > RARE_EVENT else 1.0
        values = [e_value(each**power) for each in points]
    return pd.Series(values, [name, f"{name}_interval"], name=contrast.name)


def sensitivities(record: Record, contrasts: list[Contrast], level: float) -> pd.DataFrame:
    """A row for each question's arm."""
    index = pd.Index([contrast.label for contrast in contrasts], name="arm")
    return pd.DataFrame([sensitivity(record, contrast, level) for contrast in contrasts], index)
