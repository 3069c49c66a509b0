"""One data set from the study to its record, and what is kept to predict at new rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from torch_brs._support import memory, progress
from torch_brs._support.streams import Stream
from torch_brs.data.batch import Features, stack
from torch_brs.data.encoder import Encoder
from torch_brs.data.inputs import Inputs, Layout, as_inputs, check_rows, table_beside
from torch_brs.data.study import Study, encode_new
from torch_brs.effects.estimands import all_populations
from torch_brs.effects.record import Record
from torch_brs.fitting import drawing, pipeline
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import Recipe, recipe_for
from torch_brs.fitting.recording import make_record
from torch_brs.synthesis.driver import snapshot_count
from torch_brs.synthesis.posterior import Fields
from torch_brs.targeting.conditional import conditional_effects

ROWS_AT_ONCE = 4096
#: By preset, about how much of a fit's time its learners take.
LEARNING_SHARE = {"default": 0.55, "neural": 0.9, "paper": 0.05}


@dataclass(frozen=True)
class Fit:
    record: Record
    encoder: Encoder
    given: list[str]  #: the covariates as the user gave them
    recipe: Recipe
    learned: pipeline.Learned
    fields: Fields  #: the outcome's, with each repeat's arms in the place of replicates
    input_layout: Layout | None = None

    def _effects_at(self, x: Features, level: float) -> pd.DataFrame:
        record = self.record
        arms = record.arms
        mean, var = self.learned.panels.outcome.predict(x)
        points = self.learned.points(x, mean).repeat_interleave(len(arms), 0)
        inputs = pipeline.synthesis_inputs(mean, var, record.family, self.recipe)
        moments = self.fields.predict(points, *(part.flatten(0, 1) for part in inputs))
        # Each repeat's snapshots follow those of the last.
        by_arm = list(zip(*(torch.cat(part.split(len(arms)), -1) for part in moments)))
        tables = {}
        for arm in arms.others:
            pair = [by_arm[arms.control], by_arm[arm]]
            summary = conditional_effects(pair, record.family == "bernoulli", level)
            tables[arms.labels[arm]] = pd.DataFrame(summary) * record.scale
        return pd.concat(tables, axis=1, names=["arm", None])

    def _new_inputs(self, X: Any, source: Any) -> Inputs | None:
        if X is None and self.encoder.rules:
            raise ValueError("The fit had covariates. Pass those of the new rows as X.")
        if source is None:
            if self.learned.panels.outcome.readers:
                raise ValueError("The fit read inputs. Pass those of the new rows as inputs=.")
            return None
        if self.input_layout is None:
            raise ValueError("The fit had no inputs, so it cannot read any. Leave them out.")
        return as_inputs(source).like(self.input_layout).checked()

    def conditional_effects(
        self, X: Any, source: Any, level: float, strict: bool, notes: list[str]
    ) -> pd.DataFrame:
        """For each arm against the control: the columns mean, sd, lower and upper.

        ``source`` is the new rows' inputs, or ``None``.
        """
        inputs = self._new_inputs(X, source)
        frame, values = encode_new(self.encoder, self.given, table_beside(X, inputs), strict, notes)
        check_rows(inputs, len(frame))
        repeats = self.recipe.repeats
        parts = []
        for start in range(0, len(frame), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            block = torch.as_tensor(values[None, rows], device=self.fields.sites.device)
            x = Features(
                values=block.expand(repeats, -1, -1),
                frames=[frame.iloc[rows]] * repeats,
                arms=[self.record.arms] * repeats,
                inputs=None if inputs is None else [inputs.take(rows)] * repeats,
            )
            parts.append(self._effects_at(x, level))
        return pd.concat(parts).set_axis(frame.index)


def fit_study(
    study: Study, options: Mapping[str, Any], stream: Stream, device: torch.device
) -> Fit:
    """``options`` are ``BRSDR``'s."""
    recipe = recipe_for(options, study)
    needed = memory_needed(recipe, study.values.shape, device, study.family)
    memory.batch_size(needed, device, options["memory_gb"])
    pipeline.compile_ahead(recipe, device)
    batch = stack([study], [stream], device, recipe.repeats)
    with progress.stage(LEARNING_SHARE[recipe.preset]):
        learned = pipeline.learn(batch, recipe, study.notes)
    with progress.stage(0.95 - LEARNING_SHARE[recipe.preset]):
        snapshots = snapshot_count(len(study.y), recipe.settings.chains * recipe.repeats)
        populations = all_populations(len(study.arms))
        sampled = drawing.draw_effects(batch, recipe, learned, populations, snapshots)
    with progress.stage(0.05, "Summarising"):
        record = make_record(study, batch, recipe, learned, sampled)
    fields = sampled.recorders["outcome"].fields()
    layout = None if study.inputs is None else study.inputs.layout
    return Fit(record, study.encoder, study.given, recipe, learned, fields, layout)
