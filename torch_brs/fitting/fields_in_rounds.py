"""Fine fields for a question's ``Regression``s, whose own features stand for the treatment.

Tensors are (member, row) unless stated.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.tensors import of_replicates, renumbered
from torch_brs.data.batch import Batch, Features
from torch_brs.fitting.cases import Cases
from torch_brs.fitting.finding_fields import fit_fields
from torch_brs.fitting.fine_fields import FineFields, Fitting
from torch_brs.fitting.second_order import Doubted
from torch_brs.learners.crossfit import CrossFit
from torch_brs.residuals.supports import Support


class FieldsOfCases(NamedTuple):
    found: FineFields
    doubted: Sequence[Doubted]  #: the support of each field, and any that are only suspected
    covariates: int  #: how many of the features are theirs

    @classmethod
    def fit(
        cls,
        cases: Cases,
        batch: Batch,
        crossfit: CrossFit,
        held: Tensor,
        named: Sequence[tuple[str, ...]],
    ) -> FieldsOfCases:
        if not cases.is_one_a_row and batch.cluster is None:
            batch = replace(batch, cluster=renumbered(cases.row))
        values = batch.x.values
        covariates = values.shape[2] - len(cases.features)
        y, _, weight, family = crossfit.responses
        mean = crossfit.restrained(crossfit.mean)[:, 0]
        own = values[..., covariates:]
        fitting = Fitting(values, mean, y[:, 0], weight[:, 0], family, own, cases.is_one_a_row)
        doubted = fit_fields([fitting], [], batch, held, named, [crossfit])
        return cls(fitting.found, doubted, covariates)

    def offset(self, x: Features, mean: Tensor, held: Tensor) -> Tensor:
        """(member, 1, row), for the learners' ``mean`` (member, 1, row, learner) out of fold."""
        own = x.values[..., self.covariates :]
        return self.found.offset(x.values, mean[:, 0], own, held.long().argmax(1)).unsqueeze(1)

    def supports(self) -> Iterator[Doubted]:
        """Those in doubt, among the covariates alone. A flat field's is not."""
        fields = iter(self.found.fields)
        for members, grid, reason in self.doubted:
            if reason == "field":
                kept = (~next(fields)[1].is_flat).nonzero().squeeze(1)
                members, grid = of_replicates((members, grid), kept)
            parts = (torch.cat([k[..., : self.covariates], k[..., -1:]], 2) for k in grid.support)
            if len(members):
                yield Doubted(members, grid._replace(support=Support._make(parts)), reason)
