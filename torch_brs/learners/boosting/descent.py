"""Send rows down a tree. Tensors begin with (replicate, fit), as a ``Forest``'s do."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.kernels import Arguments, Kernel, launch
from torch_brs._support.streams import Stream


class Tree(NamedTuple):
    feature: Tensor  #: (…, tree, node)
    goes_right: Tensor  #: (…, tree, node, bin)
    number: int


def _anywhere(tree: Tree, node: Tensor, codes: Tensor, levels: int) -> Tensor:
    table = tree.goes_right[:, :, tree.number]
    for _ in range(levels):
        feature = tree.feature[:, :, tree.number].gather(-1, node)
        code = codes.gather(-1, feature.mT).mT
        node = 2 * node + 1 + table.flatten(2).gather(-1, node * table.shape[-1] + code)
    return node


def _by_triton(tree: Tree, node: Tensor, codes: Tensor, levels: int) -> Tensor:
    from brs_kernels.gpu import trees as kernels

    node = node.clone(memory_format=torch.contiguous_format)
    replicates, fits, rows = node.shape
    programs = replicates * fits * math.ceil(rows / kernels.ROWS.value)
    sizes = fits, rows, codes.shape[2], *tree.goes_right.shape[2:]
    launch(kernels.descend, programs, node, codes, *tree[:2], *sizes, tree.number, levels)
    return node


def _small_case(device: torch.device) -> Arguments:
    rng = Stream(0).generator()
    splits = rng.integers(3, size=(2, 2, 2, 7)), rng.random((2, 2, 2, 7, 200)) < 0.5
    rows = rng.integers(3, size=(2, 2, 300)), rng.integers(200, size=(2, 300, 3)).astype("uint8")
    feature, goes_right, node, codes = (torch.as_tensor(a, device=device) for a in splits + rows)
    return Tree(feature, goes_right, 1), node, codes, 2


KERNEL = Kernel("tree descent", _by_triton, _anywhere, _small_case)


def descend(tree: Tree, node: Tensor, codes: Tensor, levels: int) -> Tensor:
    """Where each row is, so many ``levels`` below its ``node`` (…, row)."""
    return KERNEL.run(node.device, tree, node, codes, levels)
