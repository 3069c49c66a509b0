"""The part of a bias that some functions of the covariates span, whatever its sign.

The bias is the mean of a·h, where h is the error in μ. The residuals e are h plus noise. So
projecting a and e on one basis, and leaving out each row's product with itself, estimates it. This
is the second-order influence function of Liu, Mukherjee and Robins (2020).

Tensors are (replicate, row) unless stated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.tensors import renumbered, take

#: A function of a basis is as good as left out if its mean square is this share of the largest.
NEGLIGIBLE = 1e-9
#: From weighted values (replicate, any, row) to the projection at each row of the others' values.
Projection = Callable[[Tensor], Tensor]


class Rows(NamedTuple):
    weight: Tensor  #: they add up to 1
    people: Tensor
    cluster: Tensor | None  #: numbered from 0

    def some(self, chosen: Tensor) -> Rows:
        weight = take(self.weight, chosen)
        cluster = None if self.cluster is None else renumbered(take(self.cluster, chosen))
        return Rows(weight / weight.sum(1, True), take(self.people, chosen), cluster)

    @property
    def share(self) -> Tensor:
        """(replicate, 1, row): of the people whom a row stands for, each has this of its sums."""
        return 1 / self.people.unsqueeze(1) if self.cluster is None else self.weight.new_ones(())


def _sums(values: Tensor, group: Tensor) -> Tensor:
    """From (replicate, any, row) to (replicate, any, group). The spare entries are 0."""
    return torch.zeros_like(values).scatter_add_(2, group.unsqueeze(1).expand_as(values), values)


def _in_own_group(values: Tensor, group: Tensor) -> Tensor:
    return _sums(values, group).take_along_dim(group.unsqueeze(1), 2)


def onto_functions(basis: Tensor, rows: Rows) -> Projection:
    """``basis`` is (replicate, function, row)."""
    gram = (basis * rows.weight.unsqueeze(1)) @ basis.mT
    squares = gram.diagonal(0, 1, 2)
    squares += NEGLIGIBLE * squares.amax(1, True)
    basis = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, basis, upper=False)

    def of_its_own_unit(values: Tensor) -> Tensor:
        if rows.cluster is None:
            return values * rows.share * basis.square().sum(1, True)
        sums = (_in_own_group(basis * each, rows.cluster) for each in values.split(1, 1))
        return torch.stack([(basis * each).sum(1) for each in sums], 1)

    return lambda values: values @ basis.mT @ basis - of_its_own_unit(values)


def onto_blocks(block: Tensor, rows: Rows) -> Projection:
    """Onto the indicators of each row's ``block``."""
    size = _in_own_group(rows.weight.unsqueeze(1), block).clamp_min(1e-300)
    cell = None if rows.cluster is None else renumbered(block * block.shape[1] + rows.cluster)

    def projected(values: Tensor) -> Tensor:
        own = values * rows.share if cell is None else _in_own_group(values, cell)
        return (_in_own_group(values, block) - own) / size

    return projected


def second_order(projected: Projection, terms: Tensor, rows: Rows) -> Tensor:
    """(replicate, 2): the mean of a·h within a basis, and its standard error.

    ``terms`` are (replicate, 2, regression, row): a and e. The regressions' biases are added up.
    Only products between different people, or different clusters, count.
    """
    weighted = terms * rows.weight[:, None, None]
    products = (weighted * projected(weighted.flip(1).flatten(1, 2)).view_as(weighted)).sum(2)
    # If π is right, the first terms are independent given the residuals. If μ is right, the second
    # are given the arms. Either leaves no bias, so the larger variance is taken. Once a field has
    # made neighbours' terms depend on each other, that of their sum may be larger still.
    candidates = torch.cat([products, products.sum(1, True) / math.sqrt(2)], 1)
    by_unit = candidates if rows.cluster is None else _sums(candidates, rows.cluster)
    variance = (rows.share * by_unit.square()).sum(2).amax(1)
    return torch.stack([products[:, 0].sum(1), variance.sqrt()], 1)
