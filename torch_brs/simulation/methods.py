"""Methods that share their learners, on a batch of data sets: syntheses, and their comparators."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.notes import Note
from torch_brs._support.tensors import to_numpy
from torch_brs.data.study import Study
from torch_brs.diagnostics.convergence import wild_draw_warnings
from torch_brs.diagnostics.overlap import poor_overlap
from torch_brs.diagnostics.randomisation import contradictions
from torch_brs.effects.arm_means import ArmMeans
from torch_brs.effects.baselines import comparators, plug_in
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.contrasts import Contrast, ask_each
from torch_brs.effects.estimands import ESTIMANDS, EVERYONE, Population
from torch_brs.effects.posterior import of_one_chain
from torch_brs.effects.record import Record
from torch_brs.effects.reducer import Reducer
from torch_brs.effects.scores import Units, count_clipped, unit_scores
from torch_brs.estimators.result import Result
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.checking import notes_within
from torch_brs.fitting.pipeline import Learned
from torch_brs.fitting.stack import Stack
from torch_brs.simulation.answers import failure, with_notes
from torch_brs.simulation.one_by_one import ask, split_target
from torch_brs.simulation.sample import Sample
from torch_brs.simulation.store import Row

#: The comparators clip two arms' propensities here. Unclipped, one unit can decide a whole study.
BASELINE_CLIP = 0.01
BASELINE_DRAWS = 1500


class _Means(NamedTuple):
    """The arms' mean outcomes in one population of one data set."""

    draws: np.ndarray  #: (draw, arm)
    estimate: np.ndarray  #: (arm,)


#: By population, those of each data set.
Found = dict[Population, list[_Means]]


def is_of_the_arms(estimand: str) -> bool:
    return split_target(estimand)[0] in ESTIMANDS


def is_of_a_group(estimand: str) -> bool:
    return estimand.endswith("]")


def _contrasts(study: Study, estimand: str) -> list[Contrast]:
    name, target = split_target(estimand)
    return [each.of(target) for each in ask_each(study.arms, study.family, name)]


def _row(contrast: Contrast, means: _Means, notes: list[Note], level: float) -> Row:
    effect = contrast.effect({contrast.population.name: means.draws})
    draws = effect.by_chain
    lower, upper = effect.interval(level)
    estimate = contrast.answer(means.estimate)
    row = {
        "arm": contrast.label,
        "estimate": float(estimate),
        "standard_error": float(draws.std()),
        "lower": lower,
        "upper": upper,
    }
    return with_notes(row, notes + wild_draw_warnings({contrast.name: draws}))


class SharedLearners:
    """Data sets of one shape, with the analyses of the first method that has these learners."""

    def __init__(
        self,
        analyses: list[Analysis],
        samples: list[Sample],
        estimands: Sequence[str],
        level: float,
        device: torch.device,
    ) -> None:
        self.level = level
        self.analyses = analyses
        self.studies = [each.study for each in analyses]
        self.samples = samples
        self.asked = estimands
        self.estimands = list(filter(is_of_the_arms, estimands))
        self.stack = Stack(analyses, device)
        self.batch = self.stack.batch
        self.populations = self._populations(estimands)
        self.comparators: dict[str, list[list[Row]]] = {}

    @property
    def learned(self) -> Learned:
        """Of the comparators, whose learners are the same for all the data sets."""
        (part,) = self.stack.parts()
        return part.learned

    def _populations(self, estimands: Sequence[str]) -> list[Population]:
        """Arms are numbered by size, so the treated are not the same one in every data set."""
        asked = [
            Population(ESTIMANDS[name].population, focus, target == "sample")
            for name, target in map(split_target, filter(is_of_the_arms, estimands))
            for focus in (range(self.batch.x.arm_count) if ESTIMANDS[name].focus else [None])
        ]
        return list(dict.fromkeys([EVERYONE, *asked]))

    def _notes(self, record: Record, estimand: str) -> list[Note]:
        """They do not depend on what else is asked, so a study can gain an estimand later."""
        return notes_within(record, self._populations([estimand]))

    def _rows_of(self, number: int, found: Found, notes: list[Note], clipped: int) -> list[Row]:
        rows = []
        for estimand in self.estimands:
            try:
                contrasts = _contrasts(self.studies[number], estimand)
                own = [_row(k, found[k.population][number], notes, self.level) for k in contrasts]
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
            if self.stack.recipe.known_propensity:
                notes += contradictions(study, probability)
            notes += self.stack.notes + self.learned.training_notes(k * self.batch.repeats)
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
                    _Means(of_one_chain(own[k], study.sampling, study.z), means[k, 0])
                    for study, own, means in zip(self.studies, all_draws, estimates)
                ]
        return {
            name.lower(): self._rows(found[name], nuisance.propensity, clip)
            for name, nuisance in nuisances.items()
        }

    def _synthesis(self, options: Mapping[str, Any]) -> list[list[Row]]:
        question = ArmMeans(tuple(self.populations))
        analyses = [
            Analysis.of(each.study, each.stream, options, question) for each in self.analyses
        ]
        fits = self.stack.fit(analyses, by_group=any(map(is_of_a_group, self.asked)))
        found = []
        for fit, sample in zip(fits, self.samples):
            record = fit.record
            clipped = int((record.propensity < record.clip).any(0).sum())
            rows = ask(Result(record), sample, self.asked, self.level, partial(self._notes, record))
            found.append([row | {"clipped": clipped} for row in rows])
        return found

    def run(self, method: Any, options: Mapping[str, Any]) -> list[list[Row]]:
        """``method`` is a name, or the ``options`` of a ``BRSDR`` that has these learners."""
        if isinstance(method, dict) or method == "brs-paper":
            return self._synthesis(options)
        self.comparators = self.comparators or self._compare()
        if method not in self.comparators:
            raise ValueError(" ".join(self.stack.notes))
        return self.comparators[method]
