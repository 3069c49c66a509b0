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
from torch_brs.data.study import Study, encode_new, new_columns
from torch_brs.effects.arm_means import ArmMeans
from torch_brs.effects.estimands import all_populations
from torch_brs.effects.question import Question
from torch_brs.effects.record import Record
from torch_brs.fitting import drawing, pipeline
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import Recipe, recipe_for
from torch_brs.fitting.recording import make_record
from torch_brs.synthesis.driver import snapshot_count
from torch_brs.synthesis.posterior import Fields
from torch_brs.targeting.conditional import as_table, plain_differences, response_moments
from torch_brs.targeting.findings import Findings
from torch_brs.targeting.learning import Moments

ROWS_AT_ONCE = 4096
#: By preset, about how much of a fit's time its learners take.
LEARNING_SHARE = {"default": 0.55, "neural": 0.9, "paper": 0.05}


@dataclass(frozen=True)
class Fit:
    record: Record
    findings: Findings
    encoder: Encoder
    given: list[str]  #: the covariates as the user gave them
    recipe: Recipe
    learned: pipeline.Learned
    fields: Fields  #: the outcome's, with each repeat's arms in the place of replicates
    input_layout: Layout | None = None

    def _outcomes_at(self, x: Features, means_only: bool) -> tuple[Moments, dict[str, Moments]]:
        """Each arm's mean outcome (arm, row), by the synthesis and by each learner."""
        family = self.record.family
        arms = len(self.record.arms)
        crossfit = self.learned.crossfits.outcome
        mean, var = crossfit.predict(x, means_only and family == "gaussian")  # a risk's needs both
        points = self.learned.points(x, mean).repeat_interleave(arms, 0)
        inputs = pipeline.synthesis_inputs(mean, var, family, self.recipe)
        moments = self.fields.predict(points, *(part.flatten(0, 1) for part in inputs))
        # Each repeat's snapshots follow those of the last.
        snapshots, spreads = (torch.cat(part.split(arms), -1) for part in moments)
        by_learner = zip(
            crossfit.fitted, mean.movedim(0, -1).unbind(2), var.movedim(0, -1).unbind(2)
        )
        learners = {name: response_moments(own, spread, family) for name, own, spread in by_learner}
        return response_moments(snapshots, spreads, family), learners

    def _effects_at(self, x: Features, level: float | None) -> pd.DataFrame:
        synthesis, learners = self._outcomes_at(x, level is None)
        if self.recipe.preset == "paper":
            effects = plain_differences(synthesis, self.record.arms)
        else:
            effects = self.findings.conditional.predict(x.frames[0], synthesis, learners)
        return as_table(effects, self.record, level)

    def _new_inputs(self, X: Any, source: Any) -> Inputs | None:
        if X is None and self.encoder.rules:
            raise ValueError("The fit had covariates. Pass those of the new rows as X.")
        if source is None:
            if self.learned.crossfits.outcome.readers:
                raise ValueError("The fit read inputs. Pass those of the new rows as inputs=.")
            return None
        if self.input_layout is None:
            raise ValueError("The fit had no inputs, so it cannot read any. Leave them out.")
        return as_inputs(source).like(self.input_layout).checked()

    def conditional_effects(
        self, X: Any, source: Any, level: float | None, strict: bool, notes: list[str]
    ) -> pd.DataFrame:
        """For each arm against the control: the mean, and with a ``level`` sd, lower and upper.

        ``source`` is the new rows' inputs, or ``None``.
        """
        inputs = self._new_inputs(X, source)
        own = new_columns(self.encoder, self.given, table_beside(X, inputs), notes)
        frame, values = encode_new(self.encoder, self.given, own, strict, notes)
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
                own_columns=[own.iloc[rows]] * repeats,
            )
            parts.append(self._effects_at(x, level))
        table = pd.concat(parts).set_axis(frame.index)
        self.findings.own_predictions.remember(frame, table)
        return table


def fit_study(
    study: Study,
    options: Mapping[str, Any],
    stream: Stream,
    device: torch.device,
    question: Question | None = None,
) -> Fit:
    """``options`` are ``BRSDR``'s, and so is the ``question`` unless one is given."""
    question = question or ArmMeans(tuple(all_populations(len(study.arms))))
    recipe = recipe_for(options, study, question)
    needed = memory_needed(recipe, study.values.shape, device, study.family)
    needed *= 1 + 2 / 3 * len(study.columns)  # each adds two syntheses to the three
    memory.batch_size(needed, device, options["memory_gb"])
    pipeline.compile_ahead(recipe, device)
    batch = stack([study], [stream], device, recipe.repeats)
    with progress.stage(LEARNING_SHARE[recipe.preset]):
        learned = pipeline.learn(batch, recipe, study.notes)
    with progress.stage(0.95 - LEARNING_SHARE[recipe.preset]):
        snapshots = snapshot_count(len(study.y), recipe.settings.chains * recipe.repeats)
        sampled = drawing.draw_effects(batch, recipe, learned, snapshots)
    with progress.stage(0.05, "Summarising"):
        record = make_record(study, recipe, learned, sampled)
    fields = sampled.recorders["outcome"].fields()
    layout = None if study.inputs is None else study.inputs.layout
    return Fit(
        record, Findings(record), study.encoder, study.given, recipe, learned, fields, layout
    )
