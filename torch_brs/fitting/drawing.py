"""The last stage on a batch of data sets: run the syntheses, and draw the effects."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.tensors import by_replicate
from torch_brs.data.batch import Batch
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.data import Data
from torch_brs.effects.draws import EffectDraws, NuisanceDraws
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.reducer import Reducer
from torch_brs.effects.scores import Nuisances, Units
from torch_brs.fitting.nuisances import arm_means, as_fitted, means_by_arm
from torch_brs.fitting.pipeline import Learned, build_models
from torch_brs.fitting.recipe import Recipe
from torch_brs.fitting.shared_bias import Guess, error_directions
from torch_brs.learners.crossfit import CrossFit
from torch_brs.synthesis.driver import sample, snapshot_ends
from torch_brs.synthesis.extension import extend
from torch_brs.synthesis.model import Model, Settings
from torch_brs.synthesis.posterior import Recorder


@dataclass
class Sampled:
    """Mappings are by the name of a regression."""

    batch: Batch
    effects: EffectDraws
    nuisances: NuisanceDraws
    #: Along its replicates, a recorder has one data set's syntheses, then the next one's.
    recorders: dict[str, Recorder]
    #: The posterior mean of β at every row, where a subset's extension has found it.
    extended_weights: dict[str, Tensor] = field(default_factory=dict)
    #: Of the correction for shared bias, by the name of a nuisance.
    directions: dict[str, Tensor] = field(default_factory=dict)

    def mean_weights(self, name: str) -> Tensor:
        if name in self.extended_weights:
            return self.extended_weights[name]
        return self.recorders[name].mean_weights()

    def draws(self, score: str = EVERYONE.name) -> Tensor:
        """A score's means in the user's units, (replicate, chain, draw, component)."""
        return self.effects.draws(score).squeeze(1)


def _mean_response(model: Model, eta: Tensor, replicates: int) -> Tensor:
    """E[y] as (replicate, synthesis, chain, draw, row), made in place from η."""
    mean = eta.sigmoid_() if model.problem.bernoulli else model.in_units_(eta)
    return mean.unflatten(0, (replicates, -1))


def _fitted(
    means: dict[str, Tensor], batch: Batch, recipe: Recipe, learned: Learned
) -> dict[str, Tensor]:
    """From each regression's mean responses. One chain's draws follow another's."""
    means = {name: each.flatten(2, 3) for name, each in means.items()}
    if recipe.known_propensity:
        known = learned.crossfits.propensity.expected().mT.float()
        means["propensity"] = known.expand(-1, -1, means["outcome"].shape[2], -1)
    return as_fitted(means, learned.constants, batch, recipe)


def _units(batch: Batch, recipe: Recipe, y: Tensor) -> Units:
    weight = batch.weight if recipe.normalises else None
    return Units.of(y, batch.z, batch.x.arm_count, batch.observed, weight)


def _guess(
    sampled: Sampled, crossfit: CrossFit, name: str, mean: Tensor, variance: Tensor, preset: str
) -> Guess:
    """Of the regression of that ``name``. Its draws' moments are (replicate, synthesis, row)."""
    recorder = sampled.recorders[name]
    if (latent := recorder.latent_variance()) is not None:
        variance = variance + latent.view_as(variance)
    weights = recorder.parameters()["weight"].double().mean((1, 2))[:, 1:]
    return Guess.of(crossfit, mean, variance, weights.unflatten(0, (len(mean), -1)), preset)


def _correct(
    sampled: Sampled, recipe: Recipe, learned: Learned, variances: dict[str, Tensor]
) -> None:
    """Each mean by arm gets its directions of error. ``variances`` are the regressions' draws'."""
    batch = sampled.batch
    means = sampled.nuisances.means()
    doubted = None if learned.fine_fields is None else learned.doubted
    for name, regressions in means_by_arm(batch, recipe).items():
        guesses = []
        for regression, mean in zip(regressions, means[name][:, :, 0].chunk(len(regressions), 1)):
            if crossfit := learned.by_name.get(regression):
                moments = mean, variances[regression]
                guesses.append(_guess(sampled, crossfit, regression, *moments, recipe.preset))
            else:  # it is a constant
                guesses.append(Guess(*mean.new_zeros(3, *mean.shape)))
        guess = Guess._make(torch.cat(parts, 1) for parts in zip(*guesses))
        units, own = _units(batch, recipe, batch.target), Nuisances.of(means)
        least = None if learned.fine_fields is None else learned.fine_fields.least_variance
        if name != "outcome":
            units = units._replace(y=batch.further[name].y[:, None, None], observed=None)
            own, least = Nuisances(means[name], own.propensity), None
        given = batch, units, own, guess, recipe.clips[0], doubted, least
        sampled.directions[name] = error_directions(*given)
    sampled.effects.correct(sampled.directions, means)


def _draw_from_thinned(
    sampled: Sampled, recipe: Recipe, learned: Learned, etas: dict[str, Tensor], snapshots: int
) -> dict[str, Tensor]:
    """Each of the thinned draws of η, (synthesis, chain, draw, row), stands for several.

    This empties ``etas``, and returns the variance of each regression's draws.
    """
    batch = sampled.batch
    means = {
        name: _mean_response(sampled.recorders[name].model, etas.pop(name), len(batch.y))
        for name in list(etas)
    }
    variances = {}
    for name, draws in means.items():
        if learned.by_name[name].role in ("outcome", "response"):
            variances[name] = draws.var((2, 3), correction=0).double()
            if recipe.holds_means:
                means[name] = draws.mean(3, keepdim=True).expand_as(draws)
    thinned = means["outcome"].shape[3]
    ends = [0, *snapshot_ends(recipe.settings.draws, thinned)]
    kept = snapshot_ends(thinned, snapshots)
    for k in progress.steps(range(thinned)):
        one = {name: each[:, :, :, k, None] for name, each in means.items()}
        fitted = _fitted(one, batch, recipe, learned)
        sampled.effects.add(fitted, ends[k + 1] - ends[k])
        sampled.nuisances.add(fitted, snapshot=k + 1 in kept)
    return variances


def _extend(sampled: Sampled, learned: Learned, chains: int) -> dict[str, Tensor]:
    """Each regression's η at all the rows, for each snapshot of a synthesis fitted to a subset."""
    total = sum(len(recorder.model.scale) for recorder in sampled.recorders.values())
    etas = {}
    for name, recorder in sampled.recorders.items():
        model = recorder.model
        inside = learned.by_name[name].responses.inside
        share = model.problem.graph.unit_real.sum(1) / inside.sum(-1).flatten()
        with progress.stage(len(model.scale) / total, f"Predicting every row's {name}"):
            eta, sampled.extended_weights[name] = extend(model, recorder.fields(), share)
        recorder.model = replace(model, deferred=None)  # which frees a copy of all the rows
        etas[name] = eta.unflatten(1, (-1, chains)).transpose(1, 2)
    return etas


def run_samplers(
    recorders: dict[str, Recorder], settings: Settings, snapshots: int
) -> Generator[tuple[dict[str, Tensor], bool], None, None]:
    """Each regression's next block of η, and whether it ends in a snapshot."""
    for blocks, fields in sample([each.model for each in recorders.values()], settings, snapshots):
        for k, recorder in enumerate(recorders.values()):
            recorder.add(blocks[k], fields[k] if fields else None)
        yield {name: block.eta for name, block in zip(recorders, blocks)}, fields is not None


def _thin(
    stretches: Iterable[tuple[dict[str, Tensor], bool]], ends: list[int]
) -> dict[str, Tensor]:
    """Keep the draws that are the last of so many."""
    kept: dict[str, list[Tensor]] = defaultdict(list)
    done = 0
    for etas, _ in stretches:
        length = etas["outcome"].shape[2]
        for place in (end - done - 1 for end in ends if done < end <= done + length):
            for name, eta in etas.items():
                kept[name].append(eta[:, :, place].clone())
        done += length
    return {name: torch.stack(draws, 2) for name, draws in kept.items()}


def _start(batch: Batch, recipe: Recipe, models: dict[str, Model]) -> Sampled:
    chains = recipe.settings.chains
    units = _units(batch, recipe, batch.y.float())
    bootstrap = Bootstrap(
        batch.streams, chains, batch.weight, batch.cluster, batch.count, batch.joint
    )
    reducer = Reducer(batch.weight, bootstrap)
    clip = torch.zeros_like(batch.centre) + by_replicate(recipe.clips[0], batch.centre)
    draws = chains * recipe.settings.draws
    data = Data(
        {}, batch.weight, batch.count, batch.cluster, clip, batch.streams, draws, bool(models)
    )
    effects = EffectDraws(recipe.question, data, units, batch.columns, reducer)
    recorders = {name: Recorder(model, recipe.sampling) for name, model in models.items()}
    return Sampled(batch, effects, NuisanceDraws(chains), recorders)


def draw_effects(batch: Batch, recipe: Recipe, learned: Learned, snapshots: int = 0) -> Sampled:
    """Run the syntheses in step, and turn their draws into those of the scores' means."""
    batch = learned.represented(batch)
    settings = recipe.sampling
    rows = batch.y.shape[1]
    sampling = 0.9 if recipe.subset is None else 0.9 / (1 + rows / (8 * recipe.subset))
    with progress.stage(0.1 * sampling, "Finding neighbours"):
        models = build_models(batch, recipe, learned)
    sampled = _start(batch, recipe, models)
    thinned = recipe.thinned
    with_fields = snapshots if recipe.subset is None else thinned
    stretches = run_samplers(sampled.recorders, settings, with_fields)
    with progress.stage(0.9 * sampling, "Sampling"), closing(stretches):
        if recipe.scores_every_draw:  # each as it arrives
            for etas, snapshot in stretches:
                means = {k: _mean_response(models[k], eta, len(batch.y)) for k, eta in etas.items()}
                fitted = _fitted(means, batch, recipe, learned)
                sampled.effects.add(fitted, etas["outcome"].shape[2])
                sampled.nuisances.add(fitted, snapshot)
            return sampled
        etas = _thin(stretches, snapshot_ends(settings.draws, thinned))
    if recipe.subset is not None:
        del models
        with progress.stage(0.9 - sampling):
            etas = _extend(sampled, learned, settings.chains)
    with progress.stage(0.05, "Drawing the effects"):
        variances = _draw_from_thinned(sampled, recipe, learned, etas, snapshots)
    if recipe.corrects:
        with progress.stage(0.05, "Correcting the shared bias"):
            _correct(sampled, recipe, learned, variances)
    return sampled


def draw_unadjusted(batch: Batch, recipe: Recipe, propensity: Tensor | None) -> Sampled:
    """Without covariates there is nothing to learn. A known ``propensity`` is by arm and row."""
    sampled = _start(batch, recipe, {})
    fitted = arm_means(batch, recipe)
    if propensity is not None:
        fitted["propensity"] = propensity.repeat_interleave(batch.repeats, 0).unsqueeze(2).float()
    by_chain = {
        name: each.expand(-1, -1, recipe.settings.chains, -1) for name, each in fitted.items()
    }
    sampled.effects.add(by_chain, recipe.settings.draws)
    sampled.nuisances.add(by_chain, snapshot=False)
    return sampled
