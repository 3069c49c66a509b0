"""Long-tailed features on a nearly logarithmic scale.

Standardising income squeezes most rows into a corner and leaves a few at 20 standard deviations,
where a trend or a logit that fits the others runs wild.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_brs._support.tensors import columns_of, median, moments, some_rows, sorted_along

#: A feature has a long tail beyond this kurtosis. A normal has 3, and an exponential 9.
LONG_TAIL = 12.0
#: A tail this many times longer than the other one is the only one.
LOPSIDED = 3.0
#: Quantiles are taken among at most this many random rows.
SAMPLE = 30_000
FEW_FEATURES = 24


def kurtosis(values: Tensor, weight: Tensor | None = None) -> Tensor:
    """Along the rows, which are dimension 1 and are kept."""
    centre, scale = moments(values, weight)
    fourth_powers = (values - centre).div_(scale).square_().square_()
    if weight is None:
        return fourth_powers.mean(1, keepdim=True)
    return moments(fourth_powers, weight)[0]


def _asinh(x: Tensor) -> Tensor:
    """torch's own is not vectorised."""
    return x.square().add_(1).sqrt_().add_(x.abs()).log_().copysign_(x)


@dataclass(frozen=True)
class Compression:
    """asinh((x − anchor)/width), standardised, of each long-tailed feature.

    Tensors are (replicate, 1, feature). It is fixed from the covariates alone.
    """

    long: Tensor  #: which features it applies to
    anchor: Tensor  #: the short end of a lopsided feature, or else its median
    width: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, x: Tensor) -> Compression:
        """Features with two values have no tail, and in a wide table are not looked at."""
        if x.shape[2] <= FEW_FEATURES:
            return cls._of_all(x)
        low, high = x.amin(1, True), x.amax(1, True)
        varied = ((x > low) & (x < high)).flatten(0, 1).any(0)
        varied[0] = True
        columns = varied.nonzero().squeeze(1)
        found = cls._of_all(columns_of(x, columns))
        ones = torch.ones_like(low)
        usual = cls(ones < 0, ones, ones, ones, ones)
        pairs = zip(vars(usual).values(), vars(found).values())
        return cls(*(whole.index_copy(2, columns, part) for whole, part in pairs))

    @classmethod
    def _of_all(cls, x: Tensor) -> Compression:
        ordered = sorted_along(some_rows(x, SAMPLE), 1)
        last = ordered.shape[1] - 1
        low, middle, high = (ordered[:, round(q * last), None] for q in (0.01, 0.5, 0.99))
        anchor = torch.where(high - middle > LOPSIDED * (middle - low), low, middle)
        anchor = torch.where(middle - low > LOPSIDED * (high - middle), high, anchor)
        distance = (ordered - anchor).abs()
        typical = median(distance.masked_fill(distance == 0, torch.nan))
        width = typical.nan_to_num(1.0) * torch.where(anchor == middle, 1.5, 0.5)
        varied = (ordered.diff(dim=1) > 0).sum(1, True) > 1  # a rare yes is no tail
        long = varied & (kurtosis(x) > LONG_TAIL)
        return cls(long, anchor, width, *moments(_asinh((ordered - anchor) / width)))

    def __call__(self, x: Tensor) -> Tensor:
        if x.device.type == "cpu" and not self.long.any():  # there, asking costs nothing
            return x
        compressed = (_asinh((x - self.anchor) / self.width) - self.centre) / self.scale
        return torch.where(self.long, compressed, x)
