"""How far an omitted confounder could bias an estimate.

Say that it explains the share r_y of what the covariates leave of the outcome's variance, and r_α
of the second moment of the Riesz representer α. The bias is then at most σν·√(r_y·r_α/(1 − r_α)),
where σ² is the residuals' variance and ν² = E[α²] (Chernozhukov, Cinelli, Newey, Sharma and
Syrgkanis, 2022). An estimand of several regressions gets the sum of their bounds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import one_of
from torch_brs.diagnostics.benchmark import shares_of
from torch_brs.diagnostics.derivative import by_derivative
from torch_brs.effects.contrasts import Contrast
from torch_brs.effects.estimands import ESTIMANDS, Undefined
from torch_brs.effects.question import Representer
from torch_brs.effects.record import Record, per_unit
from torch_brs.effects.scores import Nuisances, tilt_of

#: An odds ratio stands in for the risk ratio of a rarer event than this, and its root otherwise.
RARE_EVENT = 0.15
#: A benchmark is taken from so many regressions: those with the largest bounds.
MOST_BENCHMARKED = 3


class Confounder(NamedTuple):
    """One that is supposed: by its two shares, or as so many ``times`` as strong as covariates."""

    share: Any = None
    like: Any = None
    times: float = 1.0


def _of_the_arms(record: Record, nuisance: Nuisances, contrast: Contrast) -> Representer:
    units = record.units
    clipped = nuisance.propensity.clamp(record.clip, 1 - record.clip)
    tilt = tilt_of(contrast.population, nuisance._replace(propensity=clipped), units, record.clip)
    share, weight, own = (per_unit(each)[0] for each in (*tilt, units.own(clipped)))
    size = np.average(share, weights=record.weight)
    alpha = weight * ((record.z == contrast.arm) * 1.0 - (record.z == contrast.versus)) / size
    functional = None
    if nuisance.observation is None:
        reciprocals = (1 / per_unit(clipped)[contrast.involved]).sum(0)
        functional = torch.tensor(share * weight * own * reciprocals / size**2)[None]
    else:
        alpha = alpha * record.observed / per_unit(nuisance.observation)[0]
    fitted = per_unit(units.own(nuisance.outcome))[0]
    parts = alpha, record.scale * (record.y - fitted), record.scale * fitted
    alpha, residual, fitted = (torch.tensor(each)[None].double() for each in parts)
    return Representer(alpha, residual, fitted, functional=functional)


def representers(record: Record, contrast: Contrast) -> Sequence[Representer]:
    if contrast.is_of_arm_means:
        return [_of_the_arms(record, record.held_out, contrast)]
    found = contrast.question().representers(record.data(), contrast.name)
    found = by_derivative(record, contrast) if found is None else found
    if not found:
        raise Undefined(f"{contrast.name!r} has no bound on its bias. Ask for a difference.")
    return found


def _scale(record: Record, term: Representer) -> float:
    """σν. ν² is the mean of 2·m(α) − α², or of α² where that is not known or not positive."""
    residual = term.residual[0].numpy()
    noise = np.average(np.nan_to_num(residual) ** 2, weights=record.weight * ~np.isnan(residual))
    moment = np.average(term.alpha[0].numpy() ** 2, weights=record.weight)
    if term.functional is not None:
        robust = 2 * np.average(term.functional[0].numpy(), weights=record.weight) - moment
        moment = robust if robust > 0 else moment
    return math.sqrt(noise * moment)


def _robustness(effect: float, scale: float) -> float:
    """The share r at which the bound r/√(1 − r)·σν reaches the ``effect``."""
    strength = (effect / max(scale, 1e-100)) ** 2
    return 2 / (1 + math.sqrt(1 + 4 / strength)) if strength else 0.0


def robustness_value(
    record: Record, nuisance: Nuisances, contrast: Contrast, effect: float
) -> float:
    """Of a difference of the arms, with these nuisances."""
    return _robustness(effect, _scale(record, _of_the_arms(record, nuisance, contrast)))


def e_value(risk_ratio: float) -> float:
    """VanderWeele and Ding's E-value."""
    above_one = max(risk_ratio, 1 / risk_ratio)
    return above_one + math.sqrt(above_one * (above_one - 1))


def _shares(record: Record, terms: Sequence[Representer], confounder: Confounder) -> np.ndarray:
    share, like, times = confounder
    if not (isinstance(times, Real) and 0 < float(times) < math.inf):
        raise ValueError(f"times must be a positive number; got {times!r}.")
    if like is None:
        pair = share if isinstance(share, list | tuple) else (share, share)
        if len(pair) != 2 or not all(isinstance(k, Real) and 0 <= float(k) < 1 for k in pair):
            raise ValueError(
                "share must be from 0 to below 1, or a pair of those for the outcome and the "
                f"treatment; got {share!r}."
            )
        return times * np.array(pair, float)
    if share is not None:
        raise ValueError(
            "Give the confounder's share or a covariate that it is like, and not both."
        )
    scales = np.array([_scale(record, each) for each in terms])
    largest = np.argsort(-scales)[:MOST_BENCHMARKED]
    return times * np.average(
        [shares_of(record, terms[k], like) for k in largest], 0, scales[largest]
    )


def _e_values(record: Record, contrast: Contrast, points: list[float]) -> list[float]:
    risk = np.average(np.nan_to_num(record.y), weights=record.weight * record.observed)
    is_common = contrast.estimand.sensitivity == "E-value of odds" and risk > RARE_EVENT
    return [e_value(each ** (0.5 if is_common else 1.0)) for each in points]


def sensitivity(
    record: Record, contrast: Contrast, level: float, confounder: Confounder | None = None
) -> pd.Series:
    """The measure at the estimate, and at the interval's end nearer to no effect."""
    estimand = contrast.estimand
    if contrast.is_of_arm_means:
        measured = [name for name, each in ESTIMANDS.items() if each.sensitivity]
        one_of("For sensitivity, the estimand", contrast.name, measured)
    effect = record.effect(contrast)
    lower, upper = effect.interval(level)
    points = [effect.mean, float(np.clip(estimand.null or 0.0, lower, upper))]
    is_supposed = confounder is not None and confounder != Confounder()
    if (estimand.sensitivity or "").startswith("E-value"):
        if is_supposed:
            raise ValueError("A ratio has an E-value, and no bound. Ask for that of 'ate'.")
        names = ["e_value", "e_value_interval"]
        return pd.Series(_e_values(record, contrast, points), names, name=contrast.name)
    terms = representers(record, contrast)
    scale = sum(_scale(record, each) for each in terms)
    found = {"robustness_value": _robustness(points[0], scale)}
    found["robustness_value_interval"] = _robustness(points[1], scale)
    if confounder is not None and is_supposed:
        of_outcome, of_treatment = _shares(record, terms, confounder).clip(max=1).tolist()
        odds = of_treatment / (1 - of_treatment) if of_treatment < 1 else math.inf
        bias = scale * math.sqrt(of_outcome * odds) if of_outcome else 0.0
        found |= {"outcome_share": of_outcome, "treatment_share": of_treatment, "bias": bias}
        found |= {"least": effect.mean - bias, "greatest": effect.mean + bias}
        found |= {"lower": lower - bias, "upper": upper + bias}
    return pd.Series(found, name=contrast.name)


def sensitivities(
    record: Record, contrasts: list[Contrast], level: float, confounder: Confounder | None = None
) -> pd.DataFrame:
    """A row for each question's arm."""
    index = pd.Index([contrast.label for contrast in contrasts], name="arm")
    return pd.DataFrame([sensitivity(record, each, level, confounder) for each in contrasts], index)
