"""Each covariate as a position among knots, at which a network keeps its embedding.

A number lies between two knots, and its embedding is interpolated. A category has a knot for each
level, and one for a level that was never seen.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.tensors import columns_of, moments, quantise, some_rows, sorted_along
from torch_brs.data.batch import Features, level_of
from torch_brs.learners.locating import interpolated_places
from torch_brs.learners.tails import SAMPLE, Compression

#: Knots lie at quantiles, moved by this share towards even spacing so that the tails get some.
EVENNESS = 0.15
ROWS_AT_ONCE = 2**13
#: The knots that a number may have, each with the rows for every number that it needs.
KNOT_COUNTS = {32: 0, 64: 150, 128: 400}


def _knots_per_number(rows: int, numbers: int) -> int:
    return max(count for count, least in KNOT_COUNTS.items() if rows >= least * numbers)


@dataclass(frozen=True)
class Knots:
    """Fixed from the covariates alone. The numbers come first, and then the categories."""

    numeric: Tensor  #: the numbers' columns
    categories: Sequence[range]
    tails: Compression
    at: Tensor  #: (replicate, number, knot). One with few values has a knot at each, then repeats
    used: Tensor  #: (replicate, number, 1): how many are no repeats
    standardised: Tensor  #: like ``at``

    @classmethod
    def fit(cls, x: Features, count: int | None = None) -> Knots:
        """``count`` knots for each number, or so many as the rows can settle."""
        columns = sorted(set(range(x.values.shape[-1])).difference(*x.categories))
        numeric = torch.as_tensor(columns, dtype=torch.long, device=x.values.device)
        sample = columns_of(some_rows(x.values, SAMPLE), numeric)
        tails = Compression.fit(sample)
        ordered = sorted_along(quantise(tails(sample)).mT, -1)
        count = count or _knots_per_number(x.values.shape[1], len(columns))
        knot = torch.arange(count, device=numeric.device)
        rank = pad(ordered.diff() > 0, (1, 0)).cumsum(-1)
        top = rank[..., -1:]
        distinct = ordered.gather(-1, torch.searchsorted(rank, knot.minimum(top)))
        quantiles = ordered.index_select(-1, knot * (ordered.shape[-1] - 1) // (count - 1))
        even = ordered[..., :1].lerp(ordered[..., -1:], knot.to(ordered) / (count - 1))
        at = torch.where(top < count - 1, distinct, quantiles.lerp(even, EVENNESS))
        centre, scale = moments(ordered, dim=-1)
        used = (top + 1).clamp_max(count)
        return cls(numeric, x.categories, tails, at, used, (at - centre) / scale)

    @property
    def numbers(self) -> int:
        return self.at.shape[1]

    @property
    def counts(self) -> list[int]:
        """Of each covariate's knots."""
        return [self.at.shape[2]] * self.numbers + [len(each) + 1 for each in self.categories]

    @property
    def first(self) -> list[int]:
        """Where each covariate's knots begin among all, and where the last one's end."""
        return [0, *accumulate(self.counts)]

    @property
    def covariate_of_column(self) -> list[int]:
        own = {column: k for k, each in enumerate(self.categories) for column in each}
        number = iter(range(self.numbers))
        columns = range(self.numbers + len(own))
        return [self.numbers + own[each] if each in own else next(number) for each in columns]

    def _with_categories(self, of_numbers: Tensor, value: float) -> Tensor:
        levels = sum(self.counts[self.numbers :])
        return pad(of_numbers.flatten(1).float(), (0, levels), value=value)

    @property
    def line(self) -> Tensor:
        """(replicate, knot): a number's standardised value, and 0 for a level."""
        return self._with_categories(self.standardised, 0.0)

    @property
    def free(self) -> Tensor:
        """(replicate, knot): 1 for a level, and for a number with so few values that it may be a
        code. Such a knot gets a value that owes nothing to its neighbours.
        """
        return self._with_categories((self.used < self.at.shape[2]).expand_as(self.at), 1.0)

    @property
    def spans(self) -> Tensor:
        """(replicate, covariate): how many of its knots the rows reach."""
        levels = self.used.new_tensor([len(each) for each in self.categories])
        return torch.cat([self.used.squeeze(-1), levels.expand(len(self.used), -1)], 1)

    def _positions(self, values: Tensor) -> Tensor:
        x = quantise(self.tails(columns_of(values, self.numeric)))
        positions = [interpolated_places(x, self.at)]
        positions += [level_of(values, columns).float() for columns in self.categories]
        return torch.cat(positions, -1)

    def positions(self, x: Features) -> Tensor:
        """(replicate, row, covariate), counted from its first knot, and held within the knots."""
        blocks = x.values.split(ROWS_AT_ONCE, 1)
        return torch.cat([self._positions(block) for block in blocks], 1).contiguous()
