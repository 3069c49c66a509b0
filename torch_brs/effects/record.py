"""All that is kept of a fit, as plain arrays and tables. Every later result is derived from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs.data.weights import Sampling
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.effect import RATIOS, Effect, ratio, resolve
from torch_brs.effects.scores import Nuisance


@dataclass(frozen=True)
class Record:
    """Outcomes are standardised, as (outcome − centre) / scale, except in ``draws`` and σ².

    A *synthesis* is "control", "treated" or "propensity". Nuisances are stacked as μ0, μ1, π.
    """

    settings: dict[str, Any]  #: for the reader; it includes the seed
    names: dict[str, str]  #: of the outcome, the treatment and the two arms
    family: str
    centre: float
    scale: float
    clip: float
    notes: list[str]
    covariates: pd.DataFrame  #: with gaps filled
    kept: pd.DataFrame  #: one column: for each of the user's rows, whether it was used
    y: np.ndarray
    z: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray | None
    draws: dict[str, np.ndarray]  #: by estimand, (chain, draw)
    means: np.ndarray  #: (3, unit) the nuisances' posterior means
    snapshots: np.ndarray  #: (3, snapshot, unit) thinned draws of them
    comparators: dict[str, np.ndarray]  #: by name, (3, unit)
    learners: pd.DataFrame  #: a row for each synthesis and learner
    parameters: dict[str, dict[str, np.ndarray]]  #: by synthesis and name, (chain, draw, …)
    weights: dict[str, np.ndarray]  #: by synthesis, the posterior mean of β, (unit, field)
    count: np.ndarray | None = None  #: the people in each row; ``weight`` is for all of them
    #: (3, unit) nuisances that have not seen their own row, for the robustness value
    held_out: np.ndarray | None = None

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.weight, self.count, self.cluster)

    @property
    def people(self) -> np.ndarray:
        """How many each row stands for."""
        return np.ones(len(self.z), np.int64) if self.count is None else self.count

    def effect(self, estimand: str) -> Effect:
        name = resolve(estimand, self.family)
        return Effect(
            estimand, ratio(name, self.draws) if name in RATIOS else self.draws[name].copy()
        )

    def observed(self) -> tuple[Tensor, Tensor, Tensor]:
        """y, z and the sample weights, as a batch of one."""
        y, z, weight = (torch.tensor(values[None]) for values in (self.y, self.z, self.weight))
        return y, z, weight

    def bootstrap(self, purpose: str) -> Bootstrap:
        cluster, count = (
            None if each is None else torch.tensor(each[None])
            for each in (self.cluster, self.count)
        )
        stream = Stream(self.settings["seed"]).child(purpose)
        return Bootstrap([stream], 1, torch.tensor(self.weight[None]), cluster, count)

    def in_units(self, estimand: str, values: np.ndarray) -> np.ndarray:
        return values * self.scale + (self.centre if estimand.startswith("mean") else 0.0)

    def fields(self, synthesis: str) -> list[str]:
        return ["intercept", *self.learners.loc[synthesis].index]


def as_nuisance(stacked: np.ndarray) -> Nuisance:
    """A (3, unit) array as a batch of one."""
    return Nuisance._make(torch.tensor(stacked[:, None], dtype=torch.float64))
