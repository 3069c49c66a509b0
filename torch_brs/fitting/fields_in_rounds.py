"""Fine fields for a question's ``Regression``s, whose own features stand for the treatment.

Tensors are (member, row) unless stated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.tensors import of_replicates, permutations, renumbered
from torch_brs.data.batch import Batch, Features
from torch_brs.fitting.cases import Cases
from torch_brs.fitting.finding_fields import fit_fields
from torch_brs.fitting.fine_fields import FineFields, Fitting
from torch_brs.fitting.second_order import Doubted
from torch_brs.learners.crossfit import CrossFit
from torch_brs.residuals.neighbours import Neighbours

#: A mean of so many residuals adds about an eighth to an effect's SD.
UNSHRUNK_NEIGHBOURS = 4


class FieldsOfCases(NamedTuple):
    found: FineFields
    doubted: Sequence[Doubted]  #: the support of each field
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
        return cls(fitting.found, [each for each in doubted if each.reason == "field"], covariates)

    def offset(self, x: Features, mean: Tensor, held: Tensor) -> Tensor:
        """(member, 1, row), for the learners' ``mean`` (member, 1, row, learner) out of fold."""
        own = x.values[..., self.covariates :]
        return self.found.offset(x.values, mean[:, 0], own, held.long().argmax(1)).unsqueeze(1)

    def unshrunk(self, cases: Cases, residual: Tensor, weight: Tensor) -> Tensor:
        """What the fields have shrunk away still confounds. The nearest rows' residuals show it.

        Both tensors are 0 at a row that is no case.
        """
        cluster = cases.splits.batch.cluster
        cluster = None if cluster is None else cases.at_rows(cluster)
        every_row = torch.arange(residual.shape[1], device=residual.device)
        values = cases.features_at(0 * every_row, every_row.expand_as(residual)).values
        order = permutations(cases.streams, "neighbours", len(every_row), residual.device)
        error = torch.zeros_like(residual)
        for (members, grid, _), (_, field) in zip(self.doubted, self.found.fields):
            left, *given = of_replicates(
                (residual - error, values, weight, cluster, order), members
            )
            neighbours = Neighbours.along(grid, *given).nearest(UNSHRUNK_NEIGHBOURS)
            error[members] += neighbours.mean(left.unsqueeze(1))[:, 0] * ~field.is_flat.unsqueeze(1)
        return error
