"""Posteriors of weighted averages of the doubly robust scores."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_brs.effects import correction
from torch_brs.effects.effect import describe
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.few_clusters import widen
from torch_brs.effects.record import bootstrap_of
from torch_brs.effects.scores import unit_scores
from torch_brs.targeting.cases import Cases

DRAWS = 2000
#: So many bootstrap weights are made at a time.
BLOCK = 2**22


def arm_scores(cases: Cases) -> np.ndarray:
    """(arm, layer, case). Layer 0 has each arm's mean outcome as its conditional mean.

    Any further layers are the imbalances of the correction for shared bias.
    """
    scored = [(cases.nuisance, cases.units)]
    if cases.directions is not None:
        scored.append(correction.as_scored(cases.directions, cases.nuisance, cases.units))
    layers = [unit_scores(EVERYONE, *each, cases.clip).numerator[0] for each in scored]
    return torch.cat(layers, 1).numpy()


class Averages(NamedTuple):
    """Some quantities, each an average over the cases."""

    by_layer: np.ndarray  #: (quantity, layer)
    influence: np.ndarray  #: (quantity, case): how each moves with a case's weight


def _bootstrap(cases: Cases, influence: np.ndarray) -> np.ndarray:
    """The Bayesian bootstrap of the mean influence, (draw, quantity)."""
    bootstrap = bootstrap_of(cases.study.sampling, cases.stream)
    centred = influence - (influence @ cases.share)[:, None]
    table = torch.tensor(np.vstack([centred, np.ones(centred.shape[1])]).T)
    step = max(1, BLOCK // len(table))
    blocks = (bootstrap.next(min(step, DRAWS - done))[0, 0] for done in range(0, DRAWS, step))
    sums = torch.cat([weights.double() @ table for weights in blocks]).numpy()
    return sums[:, :-1] / sums[:, -1:]


def posterior(cases: Cases, averages: Averages) -> np.ndarray:
    """Draws (quantity, draw), whose mean is the estimate itself."""
    noise = _bootstrap(cases, averages.influence)
    noise = widen(noise - noise.mean(0), cases.study.sampling, cases.study.z)
    draws = averages.by_layer[:, 0] + noise
    if (directions := averages.by_layer.shape[1] - 1) > 0:
        multipliers = correction.multipliers(directions, DRAWS, torch.zeros(0, dtype=torch.float64))
        draws += multipliers.numpy() @ averages.by_layer[:, 1:].T
    return draws.T


def table_of(draws: np.ndarray, names: Sequence[object], index: str, level: float) -> pd.DataFrame:
    return pd.DataFrame(describe(draws, level), pd.Index(names, name=index))
