"""How much memory a fit needs."""

from __future__ import annotations

import torch

from torch_brs.effects.draws import MANY_ROWS
from torch_brs.fitting.fine_fields import MOST_DEPTH
from torch_brs.fitting.recipe import Recipe
from torch_brs.learners.stages import ROWS_SIDE_BY_SIDE
from torch_brs.synthesis.driver import footprint, snapshot_count

#: Of its peak, about what a learner keeps in order to predict.
KEPT_SHARE = 0.4
#: Beyond so many rows, what it keeps no longer grows.
KEPT_ROWS = 100_000


def _learners(recipe: Recipe, rows: int, features: int, family: str, fused: bool) -> list[float]:
    peaks = []
    for role, learners in recipe.learners.items():
        kind = family if role == "outcome" else "bernoulli"
        for learner in learners:
            fits = recipe.folds * (1 if learner.pooled or role == "propensity" else recipe.arms)
            tasks = recipe.arms - 1 if role == "propensity" else 1
            peaks += tasks * [learner._bytes(rows, features, fits, kind, fused)]
    return peaks


def _syntheses(recipe: Recipe, rows: int, features: int) -> float:
    settings = recipe.settings
    learners = max(map(len, recipe.learners.values()))
    fused = settings.backend != "torch"
    count = 2 * recipe.arms - 1 + bool(recipe.observation_learners)
    if recipe.subset is None:
        return count * footprint(rows, features, learners, settings, fused)
    fitted = min(rows, 2 * recipe.subset)
    thinned = settings.chains * recipe.thinned
    kept = settings.chains * snapshot_count(rows, settings.chains)
    scoring = (16 + 24 * recipe.arms) * (settings.chains if rows <= MANY_ROWS else 1)
    per_row = 4 * thinned + 8 * kept + scoring + 24 * learners + 8 * features
    return count * (footprint(fitted, features, learners, settings, fused) + rows * per_row)


def _fields(recipe: Recipe, rows: int) -> float:
    """The regressors at the rows, and their sums in each fold and cell."""
    cells = min(2 * rows, 2**MOST_DEPTH)
    return 0 if recipe.fields is None else 900 * rows + 1000 * recipe.folds * cells


def memory_needed(
    recipe: Recipe, shape: tuple[int, ...], device: torch.device, family: str = "gaussian"
) -> float:
    """About the peak bytes for one data set of this shape, (rows, features)."""
    rows, features = shape
    fused = device.type == "cpu"
    peaks = _learners(recipe, rows, features, family, fused)
    kept = KEPT_SHARE * sum(_learners(recipe, min(rows, KEPT_ROWS), features, family, fused))
    data = 8 * rows * (5 * features + 12 + 3 * recipe.arms * len(peaks))
    at_once = 2 if fused and rows in ROWS_SIDE_BY_SIDE else 1
    learning = (1 - KEPT_SHARE) * sum(
        sorted(peaks)[-at_once:]
    ) + 48 * rows * recipe.arms * recipe.folds
    syntheses = _syntheses(recipe, rows, features) if recipe.synthesises else 0
    return recipe.repeats * (data + kept + max(learning, syntheses, _fields(recipe, rows)))
