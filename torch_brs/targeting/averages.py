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
from torch_brs.effects.few_events import Events
from torch_brs.effects.posterior import of_one_chain
from torch_brs.effects.record import per_unit, reducer_of
from torch_brs.effects.scores import Score, unit_scores
from torch_brs.targeting.cases import Cases

DRAWS = 2000
#: A normal interval for a risk holds its level if it counts two more events (Agresti and Coull).
ADDED_EVENTS = 2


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
    unseen_variance: np.ndarray | None = None  #: (quantity,): of events that did not happen


def added_events(cases: Cases, weight: np.ndarray, arm: int) -> np.ndarray:
    """(…, case): each case's part in the variance of two more events of typical weight.

    ``weight`` multiplies the arm's scores in an average. Without this, an average over rows with no
    events would look certain.
    """
    study = cases.study
    size = cases.scale**2 * Events.of(study.y, study.z, study.sampling.count).mean_square(arm)
    if size == 0:
        return np.zeros((*weight.shape[:-1], len(study.y)))
    people = 1 if study.sampling.count is None else study.sampling.count
    seen = (study.z == arm) & ~np.isnan(study.y)
    probability = (
        per_unit(cases.nuisance.propensity)[arm].clip(cases.clip) * cases.observation_probability
    )
    squares = seen * (weight * cases.share / probability / people) ** 2
    typical = people * squares**2 / (people * squares).sum(-1, keepdims=True).clip(1e-300)
    return ADDED_EVENTS * size * typical


def _bootstrap(cases: Cases, influence: np.ndarray) -> np.ndarray:
    """The Bayesian bootstrap of the mean influence, (draw, quantity)."""
    centred = torch.tensor(influence - (influence @ cases.share)[:, None])[None, :, None]
    score = Score(centred, torch.ones_like(centred[:, :1]))
    return reducer_of(cases.study.sampling, cases.stream).draws([score], DRAWS)[0][0, 0, 0].numpy()


def posterior(cases: Cases, averages: Averages) -> np.ndarray:
    """Draws (quantity, draw), whose mean is the estimate itself."""
    noise = _bootstrap(cases, averages.influence)
    noise = of_one_chain(noise - noise.mean(0), cases.study.sampling, cases.study.z)
    draws = averages.by_layer[:, 0] + noise
    if averages.by_layer.shape[1] > 1:
        imbalance = torch.tensor(averages.by_layer[:, 1:].T)
        draws = correction.added(torch.tensor(draws), imbalance).numpy()
    if averages.unseen_variance is not None and averages.unseen_variance.any():
        rng = cases.stream.child("events").generator()
        normals = np.column_stack([correction.even_normals(DRAWS, rng) for _ in draws.T])
        draws += np.sqrt(averages.unseen_variance) * normals
    return draws.T


def table_of(draws: np.ndarray, names: Sequence[object], index: str, level: float) -> pd.DataFrame:
    return pd.DataFrame(describe(draws, level), pd.Index(names, name=index))
