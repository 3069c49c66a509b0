"""Which covariates the estimated effect varies with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torch_brs.learners.boosting.learner import Boosting
from torch_brs.learners.roles import make_task
from torch_brs.targeting.cases import Cases

#: So many cases, drawn by their weights, have a covariate shuffled.
SHUFFLED = 2000


def importance(cases: Cases, effects: np.ndarray) -> pd.Series:
    """For each covariate, the SD of the effect as it alone varies: the root of Sobol's total index.

    Boosted splines first learn the ``effects`` at the cases, since a saved result has no learners.
    """
    level = cases.share @ effects
    sd = max(np.sqrt(cases.share @ (effects - level) ** 2), 1e-150)
    target = torch.tensor((effects[None] - level) / sd)
    batch = replace(cases.batch(), target=target, unscaled=target, family="gaussian", observed=None)
    task = make_task(batch, "response", batch.everyone.unsqueeze(1), True, "importance")
    surrogate = Boosting(resamples=0, splines=True).fit(task)

    rng = cases.stream.child("importance").generator()
    own, other = (
        batch.x.values[:, rng.choice(len(effects), SHUFFLED, p=cases.share)] for _ in range(2)
    )
    wanted = torch.ones(1, 1, SHUFFLED, dtype=torch.bool)

    def effect_at(values: torch.Tensor) -> torch.Tensor:
        return surrogate.predict(replace(batch.x, values=values), wanted)[0]

    before = effect_at(own)
    found = {}
    first = 0
    for rule in cases.study.encoder.rules:
        features = slice(first, first + len(rule.features))
        first = features.stop
        shuffled = own.clone()
        shuffled[..., features] = other[..., features]
        found[rule.name] = sd * float(((effect_at(shuffled) - before).square().mean() / 2).sqrt())
    return pd.Series(found).rename_axis("covariate")
