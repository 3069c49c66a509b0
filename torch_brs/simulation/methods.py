"""The arms' estimands by a synthesis or by its comparators, for a batch of data sets at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.notes import Note
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import to_numpy
from torch_brs.data.batch import stack
from torch_brs.data.study import Study
from torch_brs.diagnostics.convergence import wild_draw_warnings
from torch_brs.diagnostics.overlap import poor_overlap
from torch_brs.diagnostics.randomisation import contradictions
from torch_brs.effects.arm_means import ArmMeans
from torch_brs.effects.baselines import comparators, plug_in
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.contrasts import Contrast, ask_each
from torch_brs.effects.estimands import ESTIMANDS, EVERYONE, Population
from torch_brs.effects.few_clusters import widen
from torch_brs.effects.few_events import Events
from torch_brs.effects.reducer import Reducer
from torch_brs.effects.repeats import pooled
from torch_brs.effects.scores import Nuisances, Units, count_clipped, residual_weights, unit_scores
from torch_brs.fitting import drawing, pipeline
from torch_brs.fitting.recipe import recipe_for
from torch_brs.simulation.answers import failure, with_notes
from torch_brs.simulation.one_by_one import split_target
from torch_brs.simulation.store import Row

#: The comparators clip two arms' propensities here. Unclipped, one unit can decide a whole study.
BASELINE_CLIP = 0.01
BASELINE_DRAWS = 1500


class _Means(NamedTuple):
    """The arms' mean outcomes in one population of one data set."""

    draws: np.ndarray  #: (draw, arm)
    estimate: np.ndarray | None = None  #: (arm,), if it is not the mean of the draws


#: By population, those of each data set.
Found = dict[Population, list[_Means]]


def is_of_the_arms(estimand: str) -> bool:
    return split_target(estimand)[0] in ESTIMANDS


def _contrasts(study: Study, estimand: str) -> list[Contrast]:
    name, target = split_target(estimand)
    return [each.of(target) for each in ask_each(study.arms, study.family, name)]


def _row(contrast: Contrast, means: _Means, notes: list[Note]) -> Row:
    effect = contrast.effect({contrast.population.name: means.draws})
    draws = effect.by_chain
    lower, upper = effect.interval()
    estimate = effect.mean if means.estimate is None else contrast.answer(means.estimate)
    row = {
        "arm": contrast.label,
        "estimate": float(estimate),
        "standard_error": float(draws.std()),
        "lower": lower,
        "upper": upper,
    }
    return with_notes(row, notes + wild_draw_warnings({contrast.name: draws}))


class SharedLearners:
    """Studies of one shape, and learners that several methods share."""

    def __init__(
        self,
        studies: list[Study],
        streams: list[Stream],
        options: Mapping[str, Any],
        estimands: Sequence[str],
        device: torch.device,
    ) -> None:
        self.studies = studies
        self.estimands = estimands
        self.recipe = recipe_for(options, studies[0])
        self.batch = stack(studies, streams, device, self.recipe.repeats)
        self.notes: list[Note] = []
        self.learned = pipeline.learn(self.batch, self.recipe, self.notes)
        self.populations = list(dict.fromkeys([EVERYONE, *self._populations()]))
        # Not a cached property, whose lock in Python 3.11 would make all threads take turns.
        self.comparators: dict[str, list[list[Row]]] = {}

    def _populations(self) -> list[Population]:
        """Arms are numbered by size, so the treated are not the same one in every data set."""
        names = [split_target(each) for each in self.estimands]
        return [
            Population(ESTIMANDS[name].population, focus, target == "sample")
            for name, target in names
            for focus in (range(self.batch.x.arm_count) if ESTIMANDS[name].focus else [None])
        ]

    def _rows_of(self, number: int, found: Found, notes: list[Note], clipped: int) -> list[Row]:
        rows = []
        for estimand in self.estimands:
            try:
                contrasts = _contrasts(self.studies[number], estimand)
                own = [_row(each, found[each.population][number], notes) for each in contrasts]
            except ValueError as error:
                own = [failure(error)]
            rows += [row | {"estimand": estimand, "clipped": clipped} for row in own]
        return rows

    def _rows(self, found: Found, propensity: Tensor, clip: float) -> list[list[Row]]:
        """``propensity`` is a single draw for each data set."""
        parts = propensity[:, :, 0], count_clipped(propensity, clip)
        rows = []
        for k, (study, probability, clipped) in enumerate(zip(self.studies, *map(to_numpy, parts))):
            notes = study.notes + poor_overlap(study, probability, clip)
            if self.recipe.known_propensity:
                notes += contradictions(study, probability)
            notes += self.notes + self.learned.training_notes(k * self.recipe.repeats)
            rows.append(self._rows_of(k, found, notes, int(clipped)))
        return rows

    def _compare(self) -> dict[str, list[list[Row]]]:
        batch = self.batch
        clip = BASELINE_CLIP * 2 / batch.x.arm_count
        nuisances = comparators(self.learned.crossfits, BASELINE_CLIP)
        units = Units.of(batch.y, batch.z, batch.x.arm_count, batch.observed)
        centre, scale = batch.centre[..., None, None], batch.scale[..., None, None]
        found: dict[str, Found] = {name: {} for name in nuisances}
        for population in self.populations:
            bootstrap = Bootstrap(batch.streams, 1, batch.weight, batch.cluster, batch.count)
            reducer = Reducer(batch.weight, bootstrap)
            scores = [
                unit_scores(population, each, units, clip, reducer.average)
                for each in nuisances.values()
            ]
            estimate, draws = plug_in(scores, reducer, BASELINE_DRAWS)
            estimates, all_draws = (
                to_numpy(centre + scale * x) for x in (estimate[:, :, None], draws)
            )
            for k, name in enumerate(nuisances):
                found[name][population] = [
                    _Means(widen(own[k], study.sampling, study.z), means[k, 0])
                    for study, own, means in zip(self.studies, all_draws, estimates)
                ]
        return {
            name.lower(): self._rows(found[name], nuisance.propensity, clip)
            for name, nuisance in nuisances.items()
        }

    def _synthesis(self, options: Mapping[str, Any]) -> list[list[Row]]:
        recipe = recipe_for(options, self.studies[0])
        recipe = replace(recipe, question=ArmMeans(tuple(self.populations)))
        self.learned = pipeline.ready_for(recipe, self.batch, self.learned)
        sampled = drawing.draw_effects(self.batch, recipe, self.learned)
        repeats = recipe.repeats
        means = Nuisances.of(sampled.nuisances.means())
        units = sampled.effects.data.units
        events = [Events.of(study.y, study.z, study.sampling.count) for study in self.studies]
        found: Found = {}
        for population in self.populations:
            by_data_set = to_numpy(sampled.draws(population.name).unflatten(0, (-1, repeats)))
            weights = self.batch.weight * residual_weights(population, means, units, recipe.clip)
            found[population] = [
                _Means(
                    own.posterior(widen(np.concatenate(pooled(draws)[0]), s.sampling, s.z), weight)
                )
                for s, own, draws, weight in zip(
                    self.studies, events, by_data_set, to_numpy(weights[::repeats])
                )
            ]
        return self._rows(found, means.propensity[::repeats], recipe.clip)

    def run(self, method: Any, options: Mapping[str, Any]) -> list[list[Row]]:
        """``method`` is a name, or the ``options`` of a ``BRSDR`` that has these learners."""
        if isinstance(method, dict) or method == "brs-paper":
            return self._synthesis(options)
        self.comparators = self.comparators or self._compare()
        if method not in self.comparators:
            raise ValueError(" ".join(self.notes))
        return self.comparators[method]
