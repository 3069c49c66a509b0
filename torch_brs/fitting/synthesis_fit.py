"""What is kept of the syntheses of one data set, to evaluate them at any rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_brs._support.tensors import quantise, to_numpy
from torch_brs.data.batch import Features
from torch_brs.effects.record import Record
from torch_brs.fitting import pipeline
from torch_brs.fitting.fields_by_arm import arm_offsets
from torch_brs.fitting.fit import Fit, Outcomes
from torch_brs.fitting.recording import synthesis_names
from torch_brs.synthesis.posterior import Fields
from torch_brs.targeting.conditional import response_moments


@dataclass(frozen=True)
class SynthesisFit(Fit):
    learned: pipeline.Learned
    #: By regression, with each repeat's syntheses in the place of replicates.
    fields: dict[str, Fields]
    points: Tensor  #: where the fitted rows lie for those, (repeat, row, q)

    @property
    def reads_inputs(self) -> bool:
        representation = self.learned.representation
        readers = () if representation is None else representation.readers
        return bool(self.learned.outcome.readers) or any(each.reads_inputs for each in readers)

    def with_weight_sds(self) -> Record:
        """Several repeats' posteriors are pooled."""
        sds: dict[str, Any] = {}
        for regression, fields in self.fields.items():
            names = synthesis_names(
                self.record.arms, regression, self.learned.by_name[regression].role
            )
            moments = fields.weight_moments(self.points.repeat_interleave(len(names), 0))
            mean, variance = (each.unflatten(0, (len(self.points), -1)) for each in moments)
            sd = to_numpy((variance.mean(0) + mean.var(0, correction=0)).sqrt())
            sds |= {name: sd[number] for number, name in names.items()}
        return replace(self.record, weight_sds=sds)

    def _outcomes_at(self, x: Features, means_only: bool) -> Outcomes:
        family = self.record.family
        arms = len(self.record.arms)
        crossfit = self.learned.crossfits.outcome
        table = quantise(x.values, 2.0**-24)  # as the fitted rows were, so that levels match
        if self.learned.representation is not None:
            x = self.learned.representation.of_new_rows(x)
        mean, var = crossfit.predict(x, means_only and family == "gaussian")  # a risk's needs both
        points = self.learned.points(x, mean).repeat_interleave(arms, 0)
        blended = mean
        if (fine_fields := self.learned.fine_fields) is not None:
            blended = mean + arm_offsets(fine_fields, table, mean, None).unsqueeze(-1)
        inputs = pipeline.synthesis_inputs(blended, var, family, self.recipe)
        moments = self.fields["outcome"].predict(points, *(part.flatten(0, 1) for part in inputs))
        # Each repeat's snapshots follow those of the last.
        snapshots, spreads = (torch.cat(part.split(arms), -1) for part in moments)
        by_learner = zip(
            crossfit.fitted, mean.movedim(0, -1).unbind(2), var.movedim(0, -1).unbind(2)
        )
        learners = {name: response_moments(own, spread, family) for name, own, spread in by_learner}
        return response_moments(snapshots, spreads, family), learners
