"""The last stage on a batch of data sets: run the syntheses, and draw the effects."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs.data.batch import Batch
from torch_brs.effects.baselines import as_nuisances
from torch_brs.effects.draws import EffectDraws
from torch_brs.effects.estimands import EVERYONE, Population
from torch_brs.effects.scores import Nuisances
from torch_brs.fitting.pipeline import Learned, build_models
from torch_brs.fitting.recipe import Recipe
from torch_brs.fitting.shared_bias import error_directions, within_the_residuals
from torch_brs.synthesis.driver import sample, snapshot_ends
from torch_brs.synthesis.extension import extend
from torch_brs.synthesis.model import Model, Settings
from torch_brs.synthesis.posterior import Recorder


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


def _mean_response(model: Model, eta: Tensor, replicates: int) -> Tensor:
    """E[y] as (replicate, synthesis, chain, draw, row), made in place from η."""
    mean = eta.sigmoid_() if model.problem.bernoulli else model.in_units_(eta)
    return mean.unflatten(0, (replicates, -1))


def _nuisance(means: dict[str, Tensor], recipe: Recipe, learned: Learned) -> Nuisances:
    """From each role's mean responses. One chain's draws follow another's."""
    means = {role: each.flatten(2, 3) for role, each in means.items()}
    if recipe.known_propensity:
        known = learned.crossfits.propensity.expected().mT.float()
        means["propensity"] = known.expand(-1, -1, means["outcome"].shape[2], -1)
    return as_nuisances(
        means["outcome"], means["propensity"], means.get("observation"), recipe.observation_clip
    )


def _correct(
    batch: Batch, recipe: Recipe, learned: Learned, sampled: Sampled, variance: Tensor
) -> None:
    """``variance`` is that of μ's draws, (replicate, arm, row)."""
    crossfit = learned.crossfits.outcome
    if (latent := sampled.recorders["outcome"].latent_variance()) is not None:
        variance = variance + latent.view_as(variance)
    points = learned.points(batch.x, crossfit.mean)
    means = sampled.effects.means()
    if recipe.folds > 1:
        variance = within_the_residuals(variance, means.outcome[:, :, 0], batch, crossfit)
    sampled.effects.correct(
        error_directions(batch, crossfit, means, variance, learned.kernel, points, recipe.clip)
    )


def _draw_from_thinned(
    sampled: Sampled, recipe: Recipe, learned: Learned, etas: dict[str, Tensor], snapshots: int
) -> None:
    """Each of the thinned draws of η, (synthesis, chain, draw, row), stands for several.

    With ``debias``, μ stays at its mean in each chain if the residuals are out of fold. They then
    hold its error already, and what they cannot show comes from the correction.
    """
    batch = sampled.effects.batch
    means = {
        role: _mean_response(sampled.recorders[role].model, eta, len(batch.y))
        for role, eta in etas.items()
    }
    outcome = means["outcome"]
    if recipe.debias and recipe.folds > 1 and recipe.settings.at_means:
        means["outcome"] = outcome.mean(3, keepdim=True).expand_as(outcome)
    thinned = outcome.shape[3]
    ends = [0, *snapshot_ends(recipe.settings.draws, thinned)]
    kept = snapshot_ends(thinned, snapshots)
    with progress.stage(0.5, "Drawing the effects"):
        for k in progress.steps(range(thinned)):
            one = {role: each[:, :, :, k, None] for role, each in means.items()}
            nuisance = _nuisance(one, recipe, learned)
            sampled.effects.add_thinned(nuisance, ends[k + 1] - ends[k], snapshot=k + 1 in kept)
    if recipe.debias and not recipe.known_propensity:  # with a known one there is no bias
        with progress.stage(0.5, "Correcting the shared bias"):
            variance = outcome.var((2, 3), correction=0).double()
            _correct(batch, recipe, learned, sampled, variance)


def _extend(sampled: Sampled, learned: Learned, chains: int) -> dict[str, Tensor]:
    """Each role's η at all the rows, for each snapshot of a synthesis fitted to a subset."""
    total = sum(len(recorder.model.scale) for recorder in sampled.recorders.values())
    etas = {}
    for role, recorder in sampled.recorders.items():
        model = recorder.model
        inside = getattr(learned.crossfits, role).responses.inside
        share = model.problem.graph.unit_real.sum(1) / inside.sum(-1).flatten()
        with progress.stage(len(model.scale) / total, f"Predicting every row's {role}"):
            eta, sampled.extended_weights[role] = extend(model, recorder.fields(), share)
        etas[role] = eta.unflatten(1, (-1, chains)).transpose(1, 2)
    return etas


def _run_samplers(
    sampled: Sampled, settings: Settings, snapshots: int
) -> Generator[tuple[dict[str, Tensor], bool], None, None]:
    """Each role's next block of η, and whether it ends in a snapshot."""
    recorders = sampled.recorders
    for blocks, fields in sample([each.model for each in recorders.values()], settings, snapshots):
        for k, recorder in enumerate(recorders.values()):
            recorder.add(blocks[k], fields[k] if fields else None)
        yield {role: block.eta for role, block in zip(recorders, blocks)}, fields is not None


def _thin(
    stretches: Iterable[tuple[dict[str, Tensor], bool]], ends: list[int]
) -> dict[str, Tensor]:
    """Keep the draws that are the last of so many."""
    kept: dict[str, list[Tensor]] = defaultdict(list)
    done = 0
    for etas, _ in stretches:
        length = etas["outcome"].shape[2]
        for place in (end - done - 1 for end in ends if done < end <= done + length):
            for role, eta in etas.items():
                kept[role].append(eta[:, :, place].clone())
        done += length
    return {role: torch.stack(draws, 2) for role, draws in kept.items()}


def draw_effects(
    batch: Batch,
    recipe: Recipe,
    learned: Learned,
    populations: Sequence[Population] = (EVERYONE,),
    snapshots: int = 0,
) -> Sampled:
    """Run the syntheses in step, and turn their draws into those of the arms' mean outcomes."""
    settings = recipe.settings
    rows = batch.y.shape[1]
    sampling = 0.9 if recipe.subset is None else 0.9 / (1 + rows / (8 * recipe.subset))
    with progress.stage(0.1 * sampling, "Finding neighbours"):
        models = build_models(batch, recipe, learned)
    recorders = {role: Recorder(model, settings) for role, model in models.items()}
    effects = EffectDraws(batch, populations, settings.chains, settings.draws, recipe.clip)
    sampled = Sampled(effects, recorders, {})
    thinned = recipe.thinned
    stretches = _run_samplers(sampled, settings, snapshots if recipe.subset is None else thinned)
    with progress.stage(0.9 * sampling, "Sampling"), closing(stretches):
        if recipe.subset is None and not recipe.debias:  # every draw is used, as it arrives
            for etas, snapshot in stretches:
                means = {
                    role: _mean_response(models[role], etas[role], len(batch.y)) for role in etas
                }
                effects.add(_nuisance(means, recipe, learned), snapshot)
            return sampled
        etas = _thin(stretches, snapshot_ends(settings.draws, thinned))
    if recipe.subset is not None:
        with progress.stage(0.9 - sampling):
            etas = _extend(sampled, learned, settings.chains)
    with progress.stage(0.1):
        _draw_from_thinned(sampled, recipe, learned, etas, snapshots)
    return sampled
