"""How well predicted conditional effects do on rows that they were not learned from."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torch_brs.data.columns import label
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.record import Record
from torch_brs.effects.scores import unit_scores


def gain_over_a_constant(record: Record, predicted: pd.DataFrame) -> float:
    """By how much the ``predicted`` effects lower the mean squared error of the average effect.

    ``record`` is a fit of these rows alone, whose doubly robust scores ψ stand for their effects τ.
    For predictions t, the mean of (ψ − mean ψ)² − (ψ − t)² estimates Var τ − E(τ − t)². There is a
    column for each arm but the control, and the gains are averaged.
    """
    scores = unit_scores(EVERYONE, record.means, record.units, record.clip).numerator
    by_arm = record.scale * scores[0, :, 0].double().numpy()
    at_units = predicted[record.kept.iloc[:, 0].to_numpy()].iloc[record.source]
    gains = []
    for arm, own in at_units.items():
        effect = by_arm[record.arms.number("arm", label(arm))] - by_arm[record.arms.control]
        spread = effect - np.average(effect, weights=record.weight)
        gains.append(np.average(spread**2 - (effect - own.to_numpy()) ** 2, weights=record.weight))
    return float(np.mean(gains))
