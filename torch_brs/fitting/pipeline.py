"""The stages of BRS-DR on a batch of data sets: learners, syntheses, effect draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs.data.arms import TWO_ARMS
from torch_brs.data.batch import Batch
from torch_brs.effects.baselines import Panels, as_nuisance
from torch_brs.effects.draws import EffectDraws
from torch_brs.effects.estimands import EVERYONE, Population
from torch_brs.fitting.recipe import Recipe
from torch_brs.learners.crossfit import Panel, fit_panel
from torch_brs.learners.folds import held_out
from torch_brs.learners.metric import Embedding, Scaled, make_metric
from torch_brs.learners.reliability import likelihood_power
from torch_brs.synthesis.driver import footprint, sample
from torch_brs.synthesis.model import Model, build_model
from torch_brs.synthesis.posterior import Recorder


@dataclass(frozen=True)
class Learned:
    """The fitted learners, and the space in which their weights vary."""

    panels: Panels
    metric: Scaled | Embedding


class Sampled(NamedTuple):
    effects: EffectDraws
    #: By role. Along its replicates, a recorder has one data set's syntheses, then the next one's.
    recorders: dict[str, Recorder]


def memory_needed(recipe: Recipe, rows: int, features: int) -> float:
    """About the peak bytes for one data set: the larger of the learners' and the sampler's."""
    roles = (recipe.outcome_learners, recipe.propensity_learners, recipe.observation_learners)
    fused = recipe.settings.backend != "torch"
    syntheses = 2 * recipe.arms - 1 + bool(recipe.observation_learners)
    sampling = syntheses * footprint(rows, features, max(map(len, roles)), recipe.settings, fused)
    per_row = min(40 * features, 2000) + 16 * features + 25 * recipe.arms * recipe.folds
    return max(sampling, 8 * rows * per_row)


def learn(batch: Batch, recipe: Recipe, notes: list[str]) -> Learned:
    """Fit the learners of every role, on the same folds.

    All roles use the outcome's metric: a covariate that the outcome ignores is no confounder.
    """
    held = held_out(batch, recipe.folds)
    robust = recipe.robust
    propensity = fit_panel(recipe.propensity_learners, batch, "propensity", held, notes, robust)
    outcome = fit_panel(recipe.outcome_learners, batch, "outcome", held, notes, robust)
    observation = None
    if batch.observed is not None:
        learners = recipe.observation_learners
        observation = fit_panel(learners, batch, "observation", held, notes, robust)
    metric = make_metric(recipe.metric, batch, "outcome", outcome, notes)
    return Learned(Panels(outcome, propensity, observation), metric)


def synthesis_inputs(
    mean: Tensor, var: Tensor, family: str, recipe: Recipe
) -> tuple[Tensor, Tensor]:
    """Logits as they are, or as probabilities with delta-method variances."""
    if family == "gaussian" or not recipe.as_probabilities:
        return mean, var
    probability = mean.sigmoid()
    return probability, var * (probability * (1 - probability)).square()


def _stream(data_set: Stream, role: str, synthesis: int) -> Stream:
    if role == "outcome" and synthesis < len(TWO_ARMS):
        return data_set.child(TWO_ARMS[synthesis])
    return data_set.child(f"{role} {synthesis}" if synthesis else role)


def _model(batch: Batch, recipe: Recipe, role: str, panel: Panel, points: Tensor) -> Model:
    """All of a role's syntheses, which the sampler takes for so many more data sets."""
    syntheses = panel.mean.shape[1]
    y, inside, _, family = panel.responses
    mean = panel.restrained(panel.mean)
    powers = [
        likelihood_power(batch, mean[:, k], y[:, k], inside[:, k], family, recipe.robust)
        for k in range(syntheses)
    ]
    powers_given = [power for power in powers if power is not None]
    mean, var = synthesis_inputs(mean, panel.var, family, recipe)
    return build_model(
        points=points.repeat_interleave(syntheses, 0),
        y=y.flatten(0, 1),
        mean=mean.flatten(0, 1),
        var=var.flatten(0, 1),
        mask=inside.flatten(0, 1),
        family=family,
        settings=recipe.settings,
        streams=[_stream(each, role, k) for each in batch.streams for k in range(syntheses)],
        power=torch.stack(powers_given, 1).flatten(0, 1) if powers_given else None,
        count=None if batch.count is None else batch.count.repeat_interleave(syntheses, 0),
    )


def build_models(batch: Batch, recipe: Recipe, learned: Learned) -> dict[str, Model]:
    """A model for each role. The yes-or-no ones come first, because they take longest."""
    panels = {
        "propensity": None if recipe.known_propensity else learned.panels.propensity,
        "observation": learned.panels.observation,
        "outcome": learned.panels.outcome,
    }
    points = learned.metric(batch.x)
    return {
        role: _model(batch, recipe, role, panel, points)
        for role, panel in panels.items()
        if panel is not None
    }


def _mean_response(model: Model, eta: Tensor, replicates: int) -> Tensor:
    """E[y] as (replicate, synthesis, draw, row), made in place from a block's η."""
    if model.problem.bernoulli:
        eta.sigmoid_()
    else:
        eta.mul_(model.scale.float().view(-1, 1, 1, 1))
        eta.add_(model.centre.float().view(-1, 1, 1, 1))
    return eta.flatten(1, 2).unflatten(0, (replicates, -1))


def draw_effects(
    batch: Batch,
    recipe: Recipe,
    learned: Learned,
    populations: Sequence[Population] = (EVERYONE,),
    snapshots: int = 0,
    progress: bool = False,
) -> Sampled:
    """Run the syntheses in step, and reduce each block of their draws as it arrives."""
    settings = recipe.settings
    models = build_models(batch, recipe, learned)
    recorders = {role: Recorder(model, settings) for role, model in models.items()}
    effects = EffectDraws(batch, populations, settings.chains, settings.draws, recipe.clip)
    for blocks, fields in sample(list(models.values()), settings, snapshots, progress):
        means = {}
        for k, (role, model) in enumerate(models.items()):
            recorders[role].add(blocks[k], fields[k] if fields else None)
            means[role] = _mean_response(model, blocks[k].eta, len(batch.y))
        if recipe.known_propensity:
            known = learned.panels.propensity.expected().mT.float()
            means["propensity"] = known.expand(-1, -1, means["outcome"].shape[2], -1)
        nuisance = as_nuisance(
            means["outcome"], means["propensity"], means.get("observation"), recipe.observation_clip
        )
        effects.add(nuisance, snapshot=fields is not None)
    return Sampled(effects, recorders)
