"""Whether weighting makes the arms' covariates alike."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torch_brs.diagnostics.overlap import unit_weights
from torch_brs.effects.contrasts import Contrast
from torch_brs.effects.record import Record


def balance(record: Record, contrast: Contrast) -> pd.DataFrame:
    """Standardised mean differences between the question's arms, before and after weighting."""
    if contrast.estimand.single:
        raise ValueError(f"Balance is between two arms, and {contrast.name!r} has one. Use 'ate'.")
    features = record.features
    values = features.to_numpy(float)
    values = values - values[:1]
    if record.has_nuisances_by_arm:
        sides = np.stack([record.z == arm for arm in contrast.involved])
        after = sides * unit_weights(record, contrast.population)
    elif (factors := record.question.balancing_weights(record.data())) is not None:
        after = factors[contrast.involved].numpy() * record.weight
        sides = after > 0
    else:
        raise ValueError(
            "This question defines no balancing_weights, so it has no balance to show."
        )
    before = sides * record.weight

    def variance(weight: np.ndarray) -> np.ndarray:
        return np.average((values - np.average(values, 0, weight)) ** 2, 0, weight)

    spread = np.sqrt(sum(map(variance, before)) / 2)

    def difference(weights: np.ndarray) -> np.ndarray:
        mean, versus = (np.average(values, 0, each) for each in weights)
        return (mean - versus) / np.where(spread > 0, spread, 1.0)

    columns = {"before": difference(before), "after": difference(after)}
    return pd.DataFrame(columns, features.columns.rename("covariate"))
