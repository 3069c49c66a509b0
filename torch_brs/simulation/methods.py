"""Apply one method to simulated data sets. A data set's result is a row for each arm's effect."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs._support.tensors import to_numpy
from torch_brs.data.arms import Arms
from torch_brs.data.batch import stack
from torch_brs.data.study import Study
from torch_brs.diagnostics.convergence import wild_draw_warnings
from torch_brs.diagnostics.overlap import poor_overlap
from torch_brs.diagnostics.randomisation import contradictions
from torch_brs.effects.baselines import comparators, plug_in
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.estimands import EVERYONE
from torch_brs.effects.few_events import Events
from torch_brs.effects.reducer import Reducer
from torch_brs.effects.repeats import pooled
from torch_brs.effects.scores import Nuisances, Units, count_clipped, residual_weights, unit_scores
from torch_brs.fitting import drawing, pipeline
from torch_brs.fitting.recipe import recipe_for
from torch_brs.simulation.drawn import Drawn
from torch_brs.simulation.store import Row

#: The comparators clip two arms' propensities here. Unclipped, one unit can decide a whole study.
BASELINE_CLIP = 0.01
BASELINE_DRAWS = 1500


def _effects(arms: Arms, estimate: np.ndarray, draws: np.ndarray, shared: Row) -> list[Row]:
    """Each arm against the control, from the arms' means (arm,) and their draws (draw, arm)."""
    rows = []
    for arm in arms.others:
        effect = draws[:, arm] - draws[:, arms.control]
        lower, upper = np.quantile(effect, [0.025, 0.975]).tolist()
        rows.append(
            {
                "arm": arms.labels[arm],
                "estimate": float(estimate[arm] - estimate[arms.control]),
                "lower": lower,
                "upper": upper,
                "clipped": shared["clipped"],
                "warnings": shared["warnings"] + wild_draw_warnings({"ate": effect}),
            }
        )
    return rows


class SharedLearners:
    """Studies of one shape under one set of options. Their methods share the fitted learners."""

    def __init__(
        self,
        studies: list[Study],
        streams: list[Stream],
        options: Mapping[str, Any],
        device: torch.device,
    ) -> None:
        self.studies = studies
        self.recipe = recipe_for(options, studies[0])
        self.batch = stack(studies, streams, device, self.recipe.repeats)
        self.notes: list[str] = []
        self.learned = pipeline.learn(self.batch, self.recipe, self.notes)
        # Not a cached property, whose lock in Python 3.11 would make all threads take turns.
        self.comparators: dict[str, list[list[Row]]] = {}

    def _rows(self, estimate: Any, draws: Any, propensity: Tensor, clip: float) -> list[list[Row]]:
        """Each begins with the data set. ``propensity`` is a single draw."""
        parts = estimate, draws, propensity[:, :, 0], count_clipped(propensity, clip)
        rows = []
        for study, means, own, probability, clipped in zip(self.studies, *map(to_numpy, parts)):
            warnings = poor_overlap(study, probability, clip)
            if self.recipe.known_propensity:
                warnings += contradictions(study, probability)
            shared = {"clipped": int(clipped), "warnings": warnings}
            rows.append(_effects(study.arms, means, own, shared))
        return rows

    def _compare(self) -> dict[str, list[list[Row]]]:
        batch = self.batch
        clip = BASELINE_CLIP * 2 / batch.x.arm_count
        nuisances = comparators(self.learned.crossfits, BASELINE_CLIP)
        units = Units.of(batch.y, batch.z, batch.x.arm_count, batch.observed)
        scores = [unit_scores(EVERYONE, each, units, clip) for each in nuisances.values()]
        bootstrap = Bootstrap(batch.streams, 1, batch.weight, batch.cluster)
        estimate, draws = plug_in(scores, Reducer(batch.weight, bootstrap), BASELINE_DRAWS)
        return {
            name.lower(): self._rows(
                estimate[:, k] * batch.scale,
                draws[:, k] * batch.scale.unsqueeze(-1),
                nuisance.propensity,
                clip,
            )
            for k, (name, nuisance) in enumerate(nuisances.items())
        }

    def _synthesis(self) -> list[list[Row]]:
        sampled = drawing.draw_effects(self.batch, self.recipe, self.learned)
        repeats = self.recipe.repeats
        by_data_set = to_numpy(sampled.draws().unflatten(0, (-1, repeats)))
        clip = self.recipe.clip
        means = Nuisances.of(sampled.nuisances.means())
        units = sampled.effects.data.units
        weights = to_numpy(residual_weights(EVERYONE, means, units, clip)[::repeats])
        draws = np.stack(
            [
                Events.of(study.y, study.z, None).posterior(np.concatenate(pooled(own)[0]), weight)
                for study, own, weight in zip(self.studies, by_data_set, weights)
            ]
        )
        return self._rows(draws.mean(1), draws, means.propensity[::repeats], clip)

    def run(self, method: Any) -> list[list[Row]]:
        """``method`` is a name, or the options of a ``BRSDR``."""
        if isinstance(method, dict) or method == "brs-paper":
            results = self._synthesis()
        else:
            self.comparators = self.comparators or self._compare()
            if method not in self.comparators:
                raise ValueError(" ".join(self.notes))
            results = self.comparators[method]

        def with_notes(row: Row, replicate: int) -> Row:
            notes = self.studies[replicate].notes + row["warnings"] + self.notes
            notes += self.learned.training_notes(replicate * self.recipe.repeats)
            return row | {"warnings": " ".join(notes) or None}

        return [[with_notes(row, r) for row in rows] for r, rows in enumerate(results)]


def _numbers(result: Any) -> Row:
    numbers = np.atleast_1d(np.asarray(result, float)).tolist()
    if len(numbers) not in (1, 3):
        raise ValueError("A method must return an estimate, or (estimate, lower, upper).")
    row = dict(zip(("estimate", "lower", "upper"), numbers))
    estimate = row["estimate"]
    slack = 1e-9 * abs(estimate)  # for rounding, where an interval ends at the estimate
    if (
        row.get("lower", estimate) > estimate + slack
        or row.get("upper", estimate) < estimate - slack
    ):
        raise ValueError(
            f"A method returned {tuple(numbers)}, which cannot be (estimate, lower, upper). In "
            "place of a standard error, give the estimate less and plus 1.96 times it."
        )
    return row


def call(function: Callable[..., Any], sample: Drawn) -> list[Row]:
    """A user's method, on its own copy of the table. It gets the inputs if it names them."""
    data = [part.copy() if hasattr(part, "copy") else part for part in sample[:3]]
    wants_inputs = sample.inputs is not None and "inputs" in signature(function).parameters
    result = function(*data, inputs=sample.inputs) if wants_inputs else function(*data)
    if not isinstance(sample.truth, Mapping):
        return [_numbers(result)]
    if not isinstance(result, Mapping):
        raise ValueError("Where the truth is a dict by arm, a method must return one too.")
    return [{"arm": arm} | _numbers(each) for arm, each in result.items()]
