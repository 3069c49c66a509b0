"""The effective sample size of weighted or clustered rows.

Tensors are (replicate, row).
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_brs._support.tensors import moments, quantise


def effective_weight(weight: Tensor, count: Tensor | None, inside: Tensor) -> Tensor:
    """The weights of the rows ``inside``, scaled to add up to Kish's effective size; 0 elsewhere.

    A row that stands for ``count`` people has the weight of all of them, and counts as so many.
    """
    weight = weight * inside
    squares = weight.square() if count is None else weight.square() / count
    return weight * (weight.sum(1, True) / squares.sum(1, True).clamp_min(1e-300))


def cluster_sums(values: Tensor, cluster: Tensor) -> Tensor:
    """(replicate, row): entry g is the sum over cluster g, and the spare entries are 0."""
    return torch.zeros_like(values).scatter_add_(1, cluster, values)


def variance_of_sum(terms: Tensor, count: Tensor | None, cluster: Tensor | None) -> Tensor:
    """(replicate, 1), if they are independent between people or clusters and have a mean of 0."""
    if cluster is not None:
        return cluster_sums(terms, cluster).square().sum(1, True)
    return (terms.square() / (1 if count is None else count)).sum(1, True)


def design_effect(weight: Tensor, cluster: Tensor | None, residual: Tensor) -> Tensor:
    """By how much clustering inflates the variance of the mean residual, (replicate, 1).

    This is 1 + ρ·(m − 1), where ρ is the correlation of two residuals from one cluster and m is
    the size of the typical row's cluster. ``weight`` comes from ``effective_weight``.
    """
    if cluster is None:
        return torch.ones_like(weight[:, :1])
    centre, scale = moments(residual, weight)
    score = weight * (residual - centre) / scale

    def within_cluster_pairs(values: Tensor) -> Tensor:
        """The sum of the products of all pairs of different rows in a cluster."""
        return (cluster_sums(values, cluster).square() - values.square()).sum(1, True)

    correlation = (
        within_cluster_pairs(score) / within_cluster_pairs(weight).clamp_min(1e-6)
    ).clamp(0, 1)
    size = cluster_sums(weight, cluster).square().sum(1, True) / weight.sum(1, True)
    return quantise(1 + correlation * (size - 1).clamp_min(0), 2.0**-8)
