"""Sum the rows' terms by node, feature and bin."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_brs._support.kernels import Arguments, Kernel, launch
from torch_brs._support.streams import Stream


def _anywhere(terms: Tensor, node: Tensor, codes: Tensor, sums: Tensor) -> Tensor:
    features, bins = sums.shape[-2:]
    cell = codes + bins * torch.arange(features, device=codes.device)
    index = node.unsqueeze(-1) * (features * bins) + cell.unsqueeze(1)
    source = terms.repeat_interleave(features, -1)
    sums.flatten(3).scatter_add_(-1, index.flatten(2).expand_as(source), source)
    return sums


def _by_triton(terms: Tensor, node: Tensor, codes: Tensor, sums: Tensor) -> Tensor:
    from brs_kernels.gpu import trees as kernels

    replicates, fits, rows = node.shape
    programs = replicates * fits * math.ceil(rows / kernels.ROWS.value)
    sizes = replicates * fits, fits, rows, *sums.shape[3:]
    launch(kernels.add_to_histogram, programs, sums, terms, node, codes, *sizes)
    return sums


def _small_case(device: torch.device) -> Arguments:
    rng = Stream(0).generator()
    rows = 300
    used = rng.random((2, 2, rows)) < 0.8
    arrays = rng.integers(1, 99, (3, 2, 2, rows)) * used / 8, rng.integers(3, size=used.shape)
    codes = rng.integers(200, size=(2, rows, 2)).astype("uint8")
    terms, node, on_device = (torch.as_tensor(each, device=device) for each in (*arrays, codes))
    return terms, node, on_device, terms.new_zeros(3, 2, 2, 3, 2, 200)


KERNEL = Kernel("tree histograms", _by_triton, _anywhere, _small_case, {"rtol": 0, "atol": 0})


def histogram(terms: Tensor, node: Tensor, codes: Tensor, nodes: int, bins: int) -> Tensor:
    """(3, replicate, fit, node, feature, bin), of ``terms`` (3, replicate, fit, row).

    The last term is positive for a row that counts, and all are 0 for any other.
    """
    sums = terms.new_zeros(*terms.shape[:3], nodes, codes.shape[-1], bins)
    return KERNEL.run(terms.device, terms, node, codes, sums)
