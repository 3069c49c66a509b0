"""The options of all estimators."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch_brs.fitting.recipe import USUAL_NEIGHBORS, USUAL_REPEATS
from torch_brs.synthesis.priors import Prior


class Options:
    """``BRSDR`` documents them."""

    def __init__(
        self,
        preset: str = "default",
        *,
        outcome_learners: Any = None,
        propensity_learners: Any = None,
        observation_learners: Any = None,
        neighbors: int = USUAL_NEIGHBORS,
        kernel: Any = "exponential",
        prior: Prior | Mapping[str, Prior] | None = None,
        metric: Any = None,
        folds: int | None = None,
        repeats: int = USUAL_REPEATS,
        debias: bool | None = None,
        clip: float | None = None,
        chains: int = 4,
        warmup: int | None = None,
        draws: int | None = None,
        subset: int | None = None,
        mixing_moves: bool = True,
        family: str = "auto",
        missing: str = "impute",
        device: Any = "auto",
        backend: str = "auto",
        memory_gb: float | None = None,
        progress: bool = False,
        seed: int | None = None,
        representation: bool | None = None,
        strict: bool = False,
        fields: Any = None,
        winsorize: Any = None,
    ) -> None:
        self.preset = preset
        self.outcome_learners = outcome_learners
        self.propensity_learners = propensity_learners
        self.observation_learners = observation_learners
        self.neighbors = neighbors
        self.kernel = kernel
        self.prior = prior
        self.metric = metric
        self.folds = folds
        self.repeats = repeats
        self.debias = debias
        self.clip = clip
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.subset = subset
        self.mixing_moves = mixing_moves
        self.family = family
        self.missing = missing
        self.device = device
        self.backend = backend
        self.memory_gb = memory_gb
        self.progress = progress
        self.seed = seed
        self.representation = representation
        self.strict = strict
        self.fields = fields
        self.winsorize = winsorize
