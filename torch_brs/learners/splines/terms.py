"""A term is a product of up to three factors, each a step or a hinge in one feature."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from brs_kernels.cpu import splines as kernels
from brs_kernels.cpu.splines import ABOVE, BLANK, RISING
from torch_brs._support.kernels import Arguments, Kernel, launch, output
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import large_empty, take

FACTORS = 3


class Terms(NamedTuple):
    """Tensors are (fit, term, factor). A term of blank factors is the constant."""

    feature: Tensor
    kind: Tensor
    knot: Tensor

    @classmethod
    def constant(cls, like: Tensor) -> Terms:
        knot = like.new_zeros(len(like), 1, FACTORS)
        return cls(knot.long(), knot.long(), knot)

    @classmethod
    def joined(cls, parts: Sequence[Terms]) -> Terms:
        return cls._make(torch.cat(each, 1) for each in zip(*parts))

    @property
    def degree(self) -> Tensor:
        return (self.kind != BLANK).sum(-1)

    def take(self, index: Tensor) -> Terms:
        return Terms._make(take(part, index) for part in self)

    def with_factor(self, place: Tensor, feature: Tensor, kind: Tensor, knot: Tensor) -> Terms:
        """Each term with its factor at ``place`` replaced. Arguments are (fit, term)."""
        parts = zip(self, (feature, kind, knot))
        return Terms._make(old.scatter(-1, place[..., None], new[..., None]) for old, new in parts)


def columns_anywhere(terms: Terms, x: Tensor, scale: Tensor) -> Tensor:
    """The terms (fit, term, row) at ``x`` (fit, feature, row), times ``scale`` (fit, row)."""
    product = scale.unsqueeze(1)
    for feature, kind, knot in zip(*(part.unsqueeze(-1).unbind(2) for part in terms)):
        distance = take(x, feature.squeeze(-1)) - knot
        beyond = torch.where((kind == ABOVE) | (kind == RISING), distance, -distance).clamp_min(0)
        product = product * torch.where(kind >= RISING, beyond, (beyond > 0) | (kind == BLANK))
    return product


def _columns_by_triton(terms: Terms, x: Tensor, scale: Tensor) -> Tensor:
    from brs_kernels.gpu import splines

    fits, features, rows = x.shape
    count = terms.kind.shape[1]
    out = output(x, fits, count, rows)
    programs = fits * count * math.ceil(rows / splines.BLOCK.value)
    launch(splines.columns, programs, out, x, scale, *terms, count, rows, features, FACTORS)
    return out


def _small_case(device: torch.device) -> Arguments:
    rng = Stream(0).generator()
    shape = 2, 6, FACTORS
    arrays = rng.integers(4, size=shape), rng.integers(5, size=shape), rng.normal(size=shape)
    terms = Terms._make(torch.as_tensor(each, device=device) for each in arrays)
    x = torch.as_tensor(rng.normal(size=(2, 4, 600)), device=device)
    return terms, x, x[:, 0]


KERNEL = Kernel("spline terms", _columns_by_triton, columns_anywhere, _small_case)


def columns(terms: Terms, x: Tensor, scale: Tensor) -> Tensor:
    if x.device.type != "cpu":
        return KERNEL.run(x.device, terms, x, scale)
    out = large_empty(x, *terms.kind.shape[:2], x.shape[-1])
    for arrays in zip(*(part.contiguous().numpy() for part in (x, scale, *terms, out))):
        kernels.columns(*arrays)
    return out


def gram(values: Tensor) -> Tensor:
    """From (fit, term, row) to (fit, term, term). A CPU works out only one triangle."""
    if values.device.type != "cpu":
        return values @ values.mT
    fits, terms, _ = values.shape
    out = values.new_zeros(fits, terms + kernels.GRAM_TILE, terms + kernels.GRAM_TILE)
    for arrays in zip(values.numpy(), out.numpy()):
        kernels.gram(*arrays)
    upper = out[:, :terms, :terms]
    return upper.triu() + upper.triu(1).mT
