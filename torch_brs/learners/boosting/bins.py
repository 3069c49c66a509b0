"""Covariates as small whole numbers. The bins are fixed from the covariates alone."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_brs._support.tensors import columns_of, some_rows, sorted_along
from torch_brs.data.batch import Features, level_of
from torch_brs.learners.locating import bin_numbers

#: A bin's number is a byte. A category with more levels stays as a column for each.
MOST_BINS = 256
#: The edges are found among at most this many random rows.
SAMPLE = 30_000


def edges_of(x: Tensor, bins: int) -> Tensor:
    """(replicate, feature, bin − 1): midway between values, and at quantiles if there are many."""
    ordered = sorted_along(some_rows(x, SAMPLE).mT, -1)
    rank = torch.nn.functional.pad(ordered.diff() > 0, (1, 0)).cumsum(-1)
    top = rank[..., -1:]
    edge = torch.arange(bins - 1, device=x.device)
    at_quantile = rank.index_select(-1, (edge + 1) * (ordered.shape[-1] - 1) // bins)
    # Edges that a common value has swallowed move on to the values beside it.
    spare = (at_quantile - edge).cummax(-1).values.minimum(top - bins + 1).clamp_min(0)
    above = torch.searchsorted(rank, (edge + spare + 1).minimum(top))
    return (ordered.gather(-1, above) + ordered.gather(-1, (above - 1).clamp_min(0))) / 2


@dataclass(frozen=True)
class Bins:
    """The numeric features come first, then a feature for each category.

    A missing value needs nothing here: the encoder gives it an indicator, or a level of its own.
    """

    numeric: Tensor  #: the columns that are cut at ``edges``
    edges: Tensor
    categories: list[range]  #: each one's columns

    @classmethod
    def fit(cls, x: Features, bins: int) -> Bins:
        categories = [columns for columns in x.categories if len(columns) < MOST_BINS]
        others = sorted(set(range(x.values.shape[-1])).difference(*categories))
        numeric = torch.as_tensor(others, dtype=torch.long, device=x.values.device)
        return cls(numeric, edges_of(columns_of(x.values, numeric), bins), categories)

    @property
    def count(self) -> int:
        return max([self.edges.shape[-1], *map(len, self.categories)]) + 1

    def __call__(self, x: Features) -> Tensor:
        """(replicate, row, feature) in bytes. A level that was never seen gets a bin of its own."""
        codes = [bin_numbers(columns_of(x.values, self.numeric), self.edges)]
        codes += [level_of(x.values, columns).byte() for columns in self.categories]
        return torch.cat(codes, -1).contiguous()
