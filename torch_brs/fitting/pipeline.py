"""The stages of BRS-DR on a batch of data sets: learners, syntheses, effect draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.streams import Stream
from torch_brs.data.arms import TWO_ARMS
from torch_brs.data.batch import Batch, Features
from torch_brs.effects.baselines import Panels, as_nuisance
from torch_brs.effects.draws import EffectDraws
from torch_brs.effects.estimands import EVERYONE, Population
from torch_brs.effects.scores import Nuisance
from torch_brs.fitting import subset
from torch_brs.fitting.recipe import Recipe
from torch_brs.learners.crossfit import Panel, fit_panel
from torch_brs.learners.folds import held_out
from torch_brs.learners.metric import Embedding, InputSummary, Scaled, make_metric, summarise_inputs
from torch_brs.learners.protocol import Learner
from torch_brs.learners.reliability import likelihood_power
from torch_brs.synthesis.backends import numba_backend
from torch_brs.synthesis.driver import sample, snapshot_ends
from torch_brs.synthesis.extension import extend
from torch_brs.synthesis.model import Model, build_model
from torch_brs.synthesis.posterior import Recorder


@dataclass(frozen=True)
class Learned:
    """The fitted learners, and the space in which their weights vary."""

    panels: Panels
    metric: Scaled | Embedding
    input_summary: InputSummary | None = None

    def points(self, x: Features, outcome: Tensor) -> Tensor:
        """Where the rows lie in that space. ``outcome`` has the outcome learners' means at them."""
        if self.input_summary is None:
            return self.metric(x)
        return torch.cat([self.metric(x), self.input_summary(outcome)], -1)


class Sampled(NamedTuple):
    effects: EffectDraws
    #: By role. Along its replicates, a recorder has one data set's syntheses, then the next one's.
    recorders: dict[str, Recorder]
    #: By role, the posterior mean of β at every row, where a subset's extension has found it.
    extended_weights: dict[str, Tensor]

    def mean_weights(self, role: str) -> Tensor:
        if role in self.extended_weights:
            return self.extended_weights[role]
        return self.recorders[role].mean_weights()


def compile_ahead(recipe: Recipe, device: torch.device) -> None:
    if device.type == "cpu" and recipe.settings.backend != "torch":
        numba_backend.compile_ahead(len(recipe.outcome_learners), recipe.settings.chains)


def learn(batch: Batch, recipe: Recipe, notes: list[str]) -> Learned:
    """Fit the learners of every role, on the same folds.

    All roles use the outcome's metric: a covariate that the outcome ignores is no confounder.
    """
    held = held_out(batch, recipe.folds)

    def panel(learners: dict[str, Learner], role: str, share: float) -> Panel:
        with progress.stage(share):
            return fit_panel(learners, batch, role, held, notes, recipe.robust)

    gaps = batch.observed is not None
    propensity = panel(recipe.propensity_learners, "propensity", 0.2)
    outcome = panel(recipe.outcome_learners, "outcome", 0.6 if gaps else 0.8)
    observation = panel(recipe.observation_learners, "observation", 0.2) if gaps else None
    metric = make_metric(recipe.metric, batch, "outcome", outcome, notes)
    input_summary = summarise_inputs(recipe.metric, batch, outcome)
    return Learned(Panels(outcome, propensity, observation), metric, input_summary)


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
    if recipe.subset is not None:
        inside = subset.choose(inside, y, family, recipe.subset, batch.streams)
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
        defer=recipe.subset is not None,
    )


def build_models(batch: Batch, recipe: Recipe, learned: Learned) -> dict[str, Model]:
    """A model for each role. The yes-or-no ones come first, because they take longest."""
    panels = {
        "propensity": None if recipe.known_propensity else learned.panels.propensity,
        "observation": learned.panels.observation,
        "outcome": learned.panels.outcome,
    }
    points = learned.points(batch.x, learned.panels.outcome.mean)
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


def _nuisance(
    models: dict[str, Model], etas: Sequence[Tensor], recipe: Recipe, learned: Learned
) -> Nuisance:
    """From each model's η, (replicate × synthesis, chain, draw, row), which is overwritten."""
    replicates = len(learned.panels.outcome.mean)
    means = {role: _mean_response(models[role], eta, replicates) for role, eta in zip(models, etas)}
    if recipe.known_propensity:
        known = learned.panels.propensity.expected().mT.float()
        means["propensity"] = known.expand(-1, -1, means["outcome"].shape[2], -1)
    return as_nuisance(
        means["outcome"], means["propensity"], means.get("observation"), recipe.observation_clip
    )


def _extend(sampled: Sampled, recipe: Recipe, learned: Learned, snapshots: int) -> None:
    """Predict all the rows at each thinned draw, which then stands for those since the last."""
    settings = recipe.settings
    models = {role: recorder.model for role, recorder in sampled.recorders.items()}
    total = sum(len(model.scale) for model in models.values())
    etas = []
    for role, model in models.items():
        inside = getattr(learned.panels, role).responses.inside
        share = model.problem.graph.unit_real.sum(1) / inside.sum(-1).flatten()
        fields = sampled.recorders[role].fields()
        with progress.stage(0.75 * len(model.scale) / total, f"Predicting every row's {role}"):
            eta, sampled.extended_weights[role] = extend(model, fields, share)
        etas.append(eta.unflatten(1, (-1, settings.chains)))
    thinned = etas[0].shape[1]
    ends = [0, *snapshot_ends(settings.draws, thinned)]
    kept = snapshot_ends(thinned, snapshots)
    with progress.stage(0.25, "Drawing the effects"):
        for k in progress.steps(range(thinned)):
            nuisance = _nuisance(models, [eta[:, k, :, None] for eta in etas], recipe, learned)
            sampled.effects.add_thinned(nuisance, ends[k + 1] - ends[k], snapshot=k + 1 in kept)


def draw_effects(
    batch: Batch,
    recipe: Recipe,
    learned: Learned,
    populations: Sequence[Population] = (EVERYONE,),
    snapshots: int = 0,
) -> Sampled:
    """Run the syntheses in step, and reduce each block of their draws as it arrives."""
    settings = recipe.settings
    rows = batch.y.shape[1]
    whole = recipe.subset is None
    sampling = 1.0 if recipe.subset is None else 1 / (1 + rows / (8 * recipe.subset))
    with progress.stage(0.1 * sampling, "Finding neighbours"):
        models = build_models(batch, recipe, learned)
    recorders = {role: Recorder(model, settings) for role, model in models.items()}
    effects = EffectDraws(batch, populations, settings.chains, settings.draws, recipe.clip)
    with_fields = snapshots if whole else subset.nuisance_draws(rows, settings.chains)
    with progress.stage(0.9 * sampling, "Sampling"):
        for blocks, fields in sample(list(models.values()), settings, with_fields):
            for k, recorder in enumerate(recorders.values()):
                recorder.add(blocks[k], fields[k] if fields else None)
            if whole:
                nuisance = _nuisance(models, [block.eta for block in blocks], recipe, learned)
                effects.add(nuisance, snapshot=fields is not None)
    sampled = Sampled(effects, recorders, {})
    if not whole:
        with progress.stage(1 - sampling):
            _extend(sampled, recipe, learned, snapshots)
    return sampled
