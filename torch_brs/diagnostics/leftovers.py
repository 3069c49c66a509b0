"""The bias that the residuals of finished fits still show, for data sets of one shape at once.

The bases are what a search still finds, the quadratic functions, and any embedding's smooth terms.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.checks import listing
from torch_brs._support.constants import FOUND_Z, SUSPECTED_Z
from torch_brs._support.philox import permutations
from torch_brs._support.tensors import moments, quantise, sorted_along, take, to_numpy
from torch_brs.data.batch import stack_on
from torch_brs.diagnostics.second_order import (
    Projection,
    Rows,
    onto_blocks,
    onto_functions,
    second_order,
)
from torch_brs.effects.record import Record, per_unit
from torch_brs.residuals.search import Covariates, Halves, Search, by_importance

#: The blocks that show a clear structure best are too coarse to measure it. They are cut finer,
#: by up to this factor.
MOST_REFINED = 8
#: The quadratic basis uses at most so many random rows, and the covariates that μ varies with most.
MOST_ROWS = 8000
MOST_COVARIATES = 24
#: A basis has at least so many rows for each of its functions.
ROWS_PER_FUNCTION = 4


class Finished(NamedTuple):
    record: Record
    covariates: pd.DataFrame
    smooth_terms: np.ndarray | None
    terms: np.ndarray  #: (arm, 2, regression, row): the imbalances and the residuals

    @property
    def sampling(self) -> tuple[np.ndarray | None, ...]:
        return self.record.cluster, self.record.subsample, self.record.count

    @property
    def fitted(self) -> np.ndarray:
        record = self.record
        return per_unit(record.means.outcome).mean(0) if record.has_nuisances_by_arm else record.y

    @property
    def shape(self) -> Hashable:
        arrays = self.covariates, self.smooth_terms, self.terms, *self.sampling
        return tuple(each is None or each.shape for each in arrays)


class Leftover(NamedTuple):
    """Within one basis of one data set."""

    bias: np.ndarray  #: (arm, 2), with its standard error
    covariates: str = ""


def _as_numbers(frames: Sequence[pd.DataFrame], device: torch.device) -> Covariates:
    """With a category's levels as numbers."""
    is_number = np.array([[kind.kind != "O" for kind in each.dtypes] for each in frames])

    def matrix(frame: pd.DataFrame) -> np.ndarray:
        if is_number.all():
            return frame.to_numpy(float)
        columns = [k.cat.codes if k.dtype == "category" else k for _, k in frame.items()]
        return np.stack(columns, 1, dtype=float)

    values = stack_on(device, map(matrix, frames))
    centre, scale = moments(values)
    is_amount = (values.amin(1) >= 0) & torch.as_tensor(is_number, device=device)
    zero = (-centre / scale).squeeze(1).where(is_amount, torch.nan)
    spans = [range(k, k + 1) for k in range(values.shape[2])]
    return Covariates(quantise(values.sub_(centre).div_(scale), 2.0**-24), spans, zero)


def _quadratic(ranked: Tensor, rows: Rows) -> Tensor:
    """The constant, the leading covariates' normal scores, their squares and their products.

    From (replicate, covariate, row) to (replicate, function, row). Those beyond what a replicate
    has rows for are 0.
    """
    size = rows.people.sum(1).minimum(1 / (rows.weight.square() / rows.people).sum(1))
    count = ((2 * size / ROWS_PER_FUNCTION + 1e-6).sqrt().long() - 1).clamp_min(1)
    ranked = ranked[:, : int(count.max())].contiguous()
    ordered = sorted_along(ranked, 2)
    twice_the_rank = sum(torch.searchsorted(ordered, ranked, right=side) for side in (False, True))
    scores = torch.special.ndtri(twice_the_rank * ranked.new_full((), 0.5 / ranked.shape[2]))
    is_used = torch.arange(scores.shape[1], device=scores.device) < count.unsqueeze(1)
    scores = pad(scores * is_used.unsqueeze(2), (0, 0, 1, 0), value=1.0)
    return torch.cat([scores[:, k, None] * scores[:, k:] for k in range(scores.shape[1])], 1)


def _by_arm(projected: Projection, terms: Tensor, rows: Rows) -> np.ndarray:
    return to_numpy(torch.stack([second_order(projected, k, rows) for k in terms.unbind(1)], 1))


def leftovers(fits: Sequence[Finished], device: torch.device) -> list[dict[str, Leftover]]:
    """By basis. Of the search's, there are the worst pair and any kind that is suspected."""
    stacked = partial(stack_on, device)
    covariates = _as_numbers([each.covariates for each in fits], device)
    terms = stacked(each.terms for each in fits)
    weight = stacked(each.record.weight for each in fits)
    size = weight.shape[1]
    order = permutations([each.record.stream("bias") for each in fits], "search", size, device)
    halves = Halves.of(order, *map(stacked, zip(*(each.sampling for each in fits))))
    ranking = by_importance(covariates, halves, stacked(each.fitted for each in fits))
    people = torch.ones_like(weight) if halves.people is None else halves.people.double()
    rows = Rows(weight / weight.sum(1, True), people, halves.cluster)

    chosen = order[:, :MOST_ROWS]
    some = rows.some(chosen)
    leading = take(covariates.values, chosen).take_along_dim(ranking[:, None, :MOST_COVARIATES], 2)
    dense = {"quadratic": _quadratic(leading.mT, some)}
    if (smooth_terms := stacked(each.smooth_terms for each in fits)) is not None:
        dense["embedding"] = pad(take(smooth_terms.double(), chosen), (1, 0), value=1.0).mT
    found: list[dict[str, Leftover]] = [{} for _ in fits]
    for name, basis in dense.items():
        at_chosen = terms.take_along_dim(chosen[:, None, None, None], -1)
        for own, bias in zip(found, _by_arm(onto_functions(basis, some), at_chosen, some)):
            own[name] = Leftover(bias)

    search, residual = Search(covariates, halves, ranking), terms[:, 0, 1].sum(1)
    findings = search(residual, weight) | {"all": search.across_all(residual, weight)}
    findings.setdefault("pair", findings["covariate"])
    for kind, (support, rank, blocks, z) in findings.items():
        if not len(shown := np.flatnonzero((to_numpy(z) > SUSPECTED_Z) | (kind == "pair"))):
            continue
        finer = (blocks * (z / FOUND_Z).clamp(1, MOST_REFINED)).long().clamp_max(size // 2)
        biases = _by_arm(onto_blocks(rank * finer.unsqueeze(1) // size, rows), terms, rows)
        numbers = support.leading(covariates.spans)
        for k in shown.tolist():
            names = fits[k].covariates.columns.to_numpy()[numbers[k]]
            found[k][kind] = Leftover(biases[k], listing(list(names)))
    return found
