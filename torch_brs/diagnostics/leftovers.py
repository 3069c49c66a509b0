"""What the search still finds in the residuals of finished fits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import listing
from torch_brs._support.constants import FOUND_Z, SUSPECTED_Z
from torch_brs._support.devices import CPU
from torch_brs._support.tensors import moments, permutations, quantise
from torch_brs.data.batch import stack_on
from torch_brs.effects.record import Record, per_unit
from torch_brs.residuals.search import Covariates, Halves, Search, by_importance

#: The blocks that show a clear structure best are too coarse to measure it. They are cut finer,
#: by up to this factor.
MOST_REFINED = 8

_stacked = partial(stack_on, CPU)


class Searched(NamedTuple):
    record: Record
    covariates: pd.DataFrame
    residual: np.ndarray

    @property
    def sampling(self) -> tuple[np.ndarray | None, ...]:
        return self.record.cluster, self.record.subsample, self.record.count

    @property
    def fitted(self) -> np.ndarray:
        record = self.record
        return per_unit(record.means.outcome).mean(0) if record.has_nuisances_by_arm else record.y


class Leftovers(NamedTuple):
    values: np.ndarray  #: (row, covariate), with a category's levels as numbers
    ranking: np.ndarray  #: the covariates' numbers, from that along which the fit varies most
    #: The worst pair, and any kind of support that is suspected: each row's block, and its name.
    by_kind: dict[str, tuple[np.ndarray, str]]


def _as_numbers(frames: Sequence[pd.DataFrame]) -> Covariates:
    def matrix(frame: pd.DataFrame) -> np.ndarray:
        columns = [k.cat.codes if k.dtype == "category" else k for _, k in frame.items()]
        return np.stack(columns, 1, dtype=float)

    values = _stacked(map(matrix, frames))
    centre, scale = moments(values)
    is_amount = (values.amin(1) >= 0) & _stacked(each.dtypes != "category" for each in frames)
    zero = (-centre / scale).squeeze(1).where(is_amount, torch.nan)
    spans = [range(k, k + 1) for k in range(values.shape[2])]
    return Covariates(quantise(values.sub_(centre).div_(scale), 2.0**-24), spans, zero)


def _together(fits: Sequence[Searched]) -> list[Leftovers]:
    covariates = _as_numbers([each.covariates for each in fits])
    rows = covariates.values.shape[1]
    order = permutations([each.record.stream("bias") for each in fits], "search", rows, CPU)
    halves = Halves.of(order, *map(_stacked, zip(*(each.sampling for each in fits))))
    ranking = by_importance(covariates, halves, _stacked(each.fitted for each in fits))
    search = Search(covariates, halves, ranking)
    weighted = _stacked(k.residual for k in fits), _stacked(k.record.weight for k in fits)
    findings = search(*weighted) | {"all": search.across_all(*weighted)}
    findings.setdefault("pair", findings["covariate"])
    found = [Leftovers(*each, {}) for each in zip(covariates.values.numpy(), ranking.numpy())]
    for kind, (support, rank, blocks, z) in findings.items():
        finer = (blocks * (z / FOUND_Z).clamp(1, MOST_REFINED)).long().clamp_max(rows // 2)
        block = (rank * finer.unsqueeze(1) // rows).numpy()
        leading = support.leading(covariates.spans)
        for k in np.flatnonzero((z.numpy() > SUSPECTED_Z) | (kind == "pair")).tolist():
            found[k].by_kind[kind] = block[k], listing(list(fits[k].covariates.columns[leading[k]]))
    return found


def search_again(fits: Sequence[Searched]) -> list[Leftovers]:
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for number, fit in enumerate(fits):
        alike[fit.covariates.shape, *(each is None for each in fit.sampling)].append(number)
    found: dict[int, Leftovers] = {}
    for numbers in alike.values():
        found |= zip(numbers, _together([fits[k] for k in numbers]))
    return [found[k] for k in range(len(fits))]
