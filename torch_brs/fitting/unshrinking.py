"""What learners and fields have shrunk away from a ``Regression`` of an outcome still confounds.

The nearest rows' residuals show it, along the supports that are in doubt.
Tensors are (member, row).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.philox import permutations
from torch_brs._support.tensors import map_tensors, of_replicates
from torch_brs.fitting.cases import Cases
from torch_brs.fitting.second_order import Doubted
from torch_brs.residuals.neighbours import Neighbours

#: A mean of so many residuals adds about an eighth to an effect's SD.
UNSHRUNK_NEIGHBOURS = 4


class Searched(NamedTuple):
    """Regressions, and what the search has made of their residuals."""

    cases: Cases
    supports: Sequence[Doubted]  #: among the covariates alone


def _borrowed(own: Searched, others: Sequence[Searched]) -> Iterator[Doubted]:
    """A member without a field takes the support of the first that its split's treatment has.

    Given the treatment, a confounder can show far less in the outcome than it does there.
    """
    with_a_field = [each.replicates.tolist() for each in own.supports if each.reason == "field"]
    waiting = set(range(len(own.cases.members))).difference(*with_a_field)
    for cases, supports in others:
        for members, grid, reason in supports if cases.learners == "propensity" else ():
            place_of = {cases.members[k].split: place for place, k in enumerate(members.tolist())}
            served = [k for k in sorted(waiting) if own.cases.members[k].split in place_of]
            if served and reason == "field":
                places = members.new_tensor([place_of[own.cases.members[k].split] for k in served])
                chosen = map_tensors(itemgetter(places), grid)
                yield Doubted(members.new_tensor(served), chosen, "suspected")
                waiting.difference_update(served)


def unshrunk(own: Searched, others: Sequence[Searched], residual: Tensor, weight: Tensor) -> Tensor:
    """The error that the neighbours show. Both tensors are 0 at a row that is no case."""
    error = torch.zeros_like(residual)
    supports = [*own.supports, *_borrowed(own, others)]
    if not supports:
        return error
    cases, batch = own.cases, own.cases.splits.batch
    values = cases.at_rows(batch.x.values)
    cluster = None if batch.cluster is None else cases.at_rows(batch.cluster)
    order = permutations(cases.streams, "neighbours", residual.shape[1], residual.device)
    for members, grid, _ in supports:
        left, *given = of_replicates((residual - error, values, weight, cluster, order), members)
        neighbours = Neighbours.along(grid, *given).nearest(UNSHRUNK_NEIGHBOURS)
        error[members] += neighbours.mean(left.unsqueeze(1))[:, 0]
    return error
