"""A table as the built-in networks see it: robustly scaled, with learned embeddings.

A number passes through a learned piecewise-linear curve, which starts as a straight line. Each
piece's rise is a product of two weights, whose decay then acts as a lasso: the curve stays
straight unless the data ask for a bend or a step. A category's levels get short vectors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_brs._support.tensors import some_rows
from torch_brs.data.batch import Features
from torch_brs.learners.tails import SAMPLE, Compression

#: Standardised values are bent smoothly so that none goes beyond this.
LIMIT = 8.0
CATEGORY_WIDTH = 6
#: The curves run between these quantiles, and are straight beyond.
EDGE = 0.01


def _scaled(values: Tensor, tails: Compression, order: Tensor) -> Tensor:
    compressed = tails(values).index_select(-1, order)
    return (compressed / (1 + (compressed / LIMIT).square()).sqrt()).float()


@dataclass(frozen=True)
class Table:
    """Fixed from the covariates alone. Ramps are (replicate, number, piece, 1)."""

    tails: Compression
    order: Tensor  #: of the features: the numbers, and then each category's levels
    levels: Sequence[int]  #: of each category
    slope: Tensor  #: a ramp is slope·x + intercept, held between 0 and 1, less its mean
    intercept: Tensor
    mean: Tensor

    @classmethod
    def fit(cls, x: Features, features: int) -> Table:
        """Of the first so many ``features``."""
        values = x.values[..., :features]
        levels = [column for category in x.categories for column in category]
        numbers = sorted(set(range(features)) - set(levels))
        order = torch.tensor(numbers + levels, device=values.device)
        tails = Compression.fit(values)
        sample = _scaled(some_rows(values, SAMPLE), tails, order)
        ordered = sample[..., : len(numbers)].mT.sort(-1).values
        pieces = 16 if values.shape[1] <= 3000 else 32
        shares = [EDGE + (1 - 2 * EDGE) * k / pieces for k in range(pieces + 1)]
        knots = torch.stack([ordered[..., round(q * (sample.shape[1] - 1))] for q in shares], -1)
        width = knots.diff()
        varied = (ordered.diff() > 0).sum(-1, keepdim=True) > 1  # two values need no curve
        slope = torch.where(varied & (width > 1e-6), 1 / width, 0.0).unsqueeze(-1)
        intercept = -slope * knots[..., :-1, None]
        ramps = zip(slope.unbind(2), intercept.unbind(2))
        mean = [(a * ordered + b).clamp(0, 1).mean(-1, keepdim=True) for a, b in ramps]
        sizes = [len(category) for category in x.categories]
        return cls(tails, order, sizes, slope, intercept, torch.stack(mean, 2))

    @property
    def numbers(self) -> int:
        return self.slope.shape[1]

    @property
    def pieces(self) -> int:
        return self.slope.shape[2]

    @property
    def width(self) -> int:
        """How many values an embedded row has."""
        return self.numbers + sum(min(count, CATEGORY_WIDTH) for count in self.levels)

    def scaled(self, x: Features) -> Tensor:
        """(replicate, row, feature), in float32 and in the table's order."""
        return _scaled(x.values[..., : len(self.order)], self.tails, self.order)

    def _ramps(self, numbers: Tensor) -> Tensor:
        """From (copy, number, row) to (copy, number, piece, row)."""
        by_replicate = numbers.unflatten(0, (len(self.slope), -1)).unsqueeze(-2)
        ramps = (self.slope.unsqueeze(1) * by_replicate).add_(self.intercept.unsqueeze(1))
        return ramps.clamp_(0, 1).sub_(self.mean.unsqueeze(1)).flatten(0, 1)

    def embed(self, scaled: Tensor, rises: Tensor, vectors: Sequence[Tensor]) -> Tensor:
        """From (copy, row, feature) to (copy, candidate, value, row).

        ``rises`` is (copy, candidate, number, piece). ``vectors`` has for each category
        (copy, candidate, value, level).
        """
        numbers, *categories = scaled.mT.contiguous().split([self.numbers, *self.levels], 1)
        curves = rises.transpose(1, 2) @ self._ramps(numbers)
        parts = [numbers.unsqueeze(1) + curves.transpose(1, 2)]
        for vector, one_hot in zip(vectors, categories):
            parts.append((vector.flatten(1, 2) @ one_hot).unflatten(1, vector.shape[1:3]))
        return torch.cat(parts, 2) if categories else parts[0]
