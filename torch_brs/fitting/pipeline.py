"""The stages of BRS-DR on a batch of data sets: learners, three syntheses, effect draws."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_brs.data.batch import Batch
from torch_brs.effects.draws import EffectDraws
from torch_brs.effects.scores import Nuisance
from torch_brs.fitting.recipe import Recipe
from torch_brs.learners.crossfit import Panel, fit_panel
from torch_brs.learners.folds import held_out
from torch_brs.learners.metric import Embedding, Scaled, make_metric
from torch_brs.learners.reliability import likelihood_power
from torch_brs.synthesis.driver import footprint, sample
from torch_brs.synthesis.model import Model, build_model
from torch_brs.synthesis.posterior import Recorder

ARMS = ("control", "treated")


@dataclass(frozen=True)
class Learned:
    """The fitted learners, and the space in which their weights vary."""

    outcome: Panel
    propensity: Panel
    metric: Scaled | Embedding


def memory_needed(recipe: Recipe, rows: int, features: int) -> float:
    """About the peak bytes for one data set: the larger of the learners' and the sampler's."""
    learners = max(len(recipe.outcome_learners), len(recipe.propensity_learners))
    fused = recipe.settings.backend != "torch"
    sampling = 3 * footprint(rows, features, learners, recipe.settings, fused)
    return max(sampling, 8 * rows * (min(40 * features, 2000) + 16 * features + 50 * recipe.folds))


def learn(batch: Batch, recipe: Recipe, notes: list[str]) -> Learned:
    """The outcome's learners and the propensity's, on the same folds.

    Both use the outcome's metric: a covariate that the outcome ignores is no confounder.
    """
    held = held_out(batch, recipe.folds)
    propensity = fit_panel(
        recipe.propensity_learners, batch, "propensity", held, notes, recipe.robust
    )
    outcome = fit_panel(recipe.outcome_learners, batch, "outcome", held, notes, recipe.robust)
    return Learned(
        outcome, propensity, make_metric(recipe.metric, batch, "outcome", outcome, notes)
    )


def synthesis_inputs(
    mean: Tensor, var: Tensor, family: str, recipe: Recipe
) -> tuple[Tensor, Tensor]:
    """Logits as they are, or as probabilities with delta-method variances."""
    if family == "gaussian" or not recipe.as_probabilities:
        return mean, var
    probability = mean.sigmoid()
    return probability, var * (probability * (1 - probability)).square()


def build_models(batch: Batch, recipe: Recipe, learned: Learned) -> dict[str, Model]:
    points = learned.metric(batch.x)

    def model(name: str, panel: Panel, arm: int, y: Tensor, mask: Tensor) -> Model:
        streams = [stream.child(name) for stream in batch.streams]
        mean = panel.restrained(panel.mean)[:, arm]
        var = panel.var[:, arm]
        power = likelihood_power(batch, mean, y, mask, panel.family, recipe.robust)
        mean, var = synthesis_inputs(mean, var, panel.family, recipe)
        return build_model(
            points,
            y,
            mean,
            var,
            mask,
            panel.family,
            recipe.settings,
            streams,
            power=power,
            count=batch.count,
        )

    models = {}
    if not recipe.known_propensity:  # first, because it takes longest
        models["propensity"] = model("propensity", learned.propensity, 0, batch.z, batch.z >= 0)
    for arm, name in enumerate(ARMS):
        models[name] = model(name, learned.outcome, arm, batch.target, batch.z == arm)
    return models


def _mean_response(model: Model, eta: Tensor) -> Tensor:
    """E[y] from a block's η, in place."""
    if model.problem.bernoulli:
        return eta.sigmoid_()
    scale, centre = (t.float().view(-1, 1, 1, 1) for t in (model.scale, model.centre))
    return eta.mul_(scale).add_(centre)


def draw_effects(
    batch: Batch,
    recipe: Recipe,
    learned: Learned,
    snapshots: int = 0,
    progress: bool = False,
) -> tuple[EffectDraws, dict[str, Recorder]]:
    """Run the syntheses in step, and reduce each block of their draws as it arrives."""
    models = build_models(batch, recipe, learned)
    settings = recipe.settings
    recorders = {name: Recorder(model, settings) for name, model in models.items()}
    effects = EffectDraws(batch, settings.chains, settings.draws, recipe.clip)
    for blocks, weights in sample(list(models.values()), settings, snapshots, progress):
        means = {}
        for k, (name, model) in enumerate(models.items()):
            recorders[name].add(blocks[k], weights[k] if weights else None)
            means[name] = _mean_response(model, blocks[k].eta)
        if recipe.known_propensity:
            known = torch.sigmoid(learned.propensity.mean[:, :1, None, :, 0]).float()
            means["propensity"] = known.expand_as(means["control"])
        effects.add(Nuisance(**means), weights is not None)
    return effects, recorders
