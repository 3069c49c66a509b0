"""The process given each fit's training rows. All the fits of a data set share one factorisation.

It is LLᵀ, the covariance among some anchor rows. A row with covariances k to the anchors has the
features v = L⁻¹k. Each fit's mean is then linear in v, and its variance is the prior's, less |v|²,
plus what that fit leaves unknown.

This is float64 on every device: with little noise, float32 cannot factorise these matrices.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import first_true, large_empty, take
from torch_brs.learners import regression
from torch_brs.learners.gp.covariance import Covariance, Embedded
from torch_brs.learners.gp.gradient import IGNORED

#: Of one data set, over all its fits.
ROWS_AT_ONCE = 2048
#: After a Newton step that gains this little, a logistic fit is within 0.001 SD of its mode.
NEWTON_TOLERANCE = 1e-3
#: More than twice so many directions are sketched into so many.
SKETCH = 100


class Observations(NamedTuple):
    """Tensors are (replicate, row) unless stated."""

    x: Tensor  #: (replicate, row, column)
    y: Tensor
    train: Tensor  #: (replicate, fit, row)
    weight: Tensor
    cluster: Tensor | None

    def take(self, rows: Tensor) -> Observations:
        return Observations(
            x=take(self.x, rows),
            y=take(self.y, rows),
            train=take(self.train.mT, rows).mT,
            weight=take(self.weight, rows),
            cluster=None if self.cluster is None else take(self.cluster, rows),
        )


def _divide(rows: Tensor, cholesky: Tensor) -> Tensor:
    """root⁻¹ times each of the ``rows``."""
    return torch.linalg.solve_triangular(cholesky, rows.mT, upper=False).mT


def _eye(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, device=like.device, dtype=like.dtype)


@dataclass(frozen=True)
class Basis:
    kernel: Covariance
    anchors: Embedded
    cholesky: Tensor  #: L

    @classmethod
    def inducing(cls, kernel: Covariance, points: Tensor) -> Basis:
        """The features' weights are then independent standard normals."""
        anchors = kernel.embed(points)
        jitter = 1e-9 * kernel.diagonal(anchors).mean(1, keepdim=True)
        return cls(kernel, anchors, kernel.cholesky(anchors, jitter, None))

    def __call__(self, rows: Embedded) -> Tensor:
        across = self.kernel.between(rows, self.anchors)
        return torch.linalg.solve_triangular(
            self.cholesky, across.mT, upper=False, out=across.mT
        ).mT


class LeftOut(NamedTuple):
    """Each fit's answer at the rows that it left out, which comes free with the factorisation."""

    x: Tensor  #: (replicate, row, column)
    known: Tensor  #: (replicate, fit, row), as are the others
    mean: Tensor
    var: Tensor


@dataclass(frozen=True)
class Posterior:
    basis: Basis
    coefficient: Tensor  #: (replicate, fit, anchor)
    #: (replicate, fit, direction, anchor): what a fit leaves unknown is |directions·v|².
    directions: Tensor
    left_out: LeftOut | None = None


def _directions(cholesky: Tensor) -> Tensor:
    """For coefficients whose precision is root·rootᵀ: the rows of root⁻¹.

    Many rows are added up with random signs into few, as in a count sketch. That leaves each
    variance unbiased and within about 15%, at a fraction of the cost.
    """
    size = cholesky.shape[-1]
    signs = Stream(0).child("signs").generator().choice([-1.0, 1.0], (cholesky.shape[1], 1, size))
    count = size if size <= 2 * SKETCH else SKETCH
    group = torch.arange(size, device=cholesky.device) % count
    groups = torch.arange(count, device=cholesky.device)
    sketch = cholesky.new_tensor(signs) * (group == groups.unsqueeze(1))
    return torch.linalg.solve_triangular(cholesky, sketch, upper=False, left=False)


def rows_of(mask: Tensor, order: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """``first_true`` for each fit of a (replicate, fit, row) mask."""
    order = None if order is None else order.repeat_interleave(mask.shape[1], 0)
    places, real = first_true(mask.flatten(0, 1), order)
    return places.unflatten(0, mask.shape[:2]), real.unflatten(0, mask.shape[:2])


def _inverse_columns(cholesky: Tensor) -> Tensor:
    """The columns of L⁻¹, as rows. Those of the second half need only a quarter of L."""
    size = cholesky.shape[1]
    half = size // 2
    columns = large_empty(cholesky, *cholesky.shape).zero_()
    columns.diagonal(dim1=1, dim2=2).fill_(1)
    for rows, reach in ((slice(half), slice(None)), (slice(half, None), slice(half, None))):
        columns[:, rows, reach] = _divide(columns[:, rows, reach], cholesky[:, reach, reach])
    return columns


def exact(kernel: Covariance, data: Observations) -> Posterior:
    """Every row is an anchor. Leaving out the rows H projects v off the columns H of L⁻¹.

    The inverse of their Gram matrix is the covariance of the left-out responses given the rest.
    """
    used = data.train.any(1) & (data.weight > 0)
    noise = torch.where(used, kernel.noise(data.x) / data.weight, IGNORED)
    anchors = kernel.embed(data.x)
    cholesky = kernel.cholesky(anchors, noise, data.cluster)
    absent = used.unsqueeze(1) & ~data.train
    places, real = rows_of(absent)
    columns = take(_inverse_columns(cholesky), places).mul_(real.unsqueeze(-1))
    gram_cholesky = torch.linalg.cholesky(
        columns @ columns.mT + torch.diag_embed((~real).to(cholesky))
    )
    spread = _divide(_eye(cholesky, places.shape[-1]), gram_cholesky)
    forgotten = torch.matmul(spread.mT, columns, out=large_empty(cholesky, *columns.shape))
    white = _divide(data.y.unsqueeze(1) * data.train, cholesky).unsqueeze(2)
    along = white @ forgotten.mT
    left_out = None
    if data.cluster is None:  # otherwise that covariance holds the clusters' own effects
        mean, total = cholesky.new_zeros(2, *absent.shape)
        mean.scatter_(-1, places, -(along @ spread.mT).squeeze(2))
        total.scatter_(-1, places, spread.square().sum(-1))
        left_out = LeftOut(data.x, absent, mean, (total - noise.unsqueeze(1)).clamp_min(0))
    coefficient = (white - along @ forgotten).squeeze(2)
    return Posterior(Basis(kernel, anchors, cholesky), coefficient, forgotten, left_out)


def _add_upper_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """Add leftᵀ·right in four bands, which skips most of the lower triangle."""
    total, left, right = (each.flatten(0, 1) for each in (total, left, right))
    step = -(-total.shape[1] // 4)
    for first in range(0, total.shape[1], step):
        band = slice(first, first + step)
        total[:, band, first:] += left[..., band].mT @ right[..., first:]


def _scatter_matrices(basis: Basis, data: Observations, inside: Tensor) -> Tensor:
    """[Φ y]ᵀ N⁻¹ [Φ y] for each set of rows ``inside``, with features Φ and noise covariance N.

    Only the lower triangle is right.
    A cluster's shared noise takes a rank-one term off, by Sherman and Morrison's formula. Rows
    come in order of cluster, and the sums of one that a block cuts are carried into the next.
    """
    kernel = basis.kernel
    order = None if data.cluster is None else data.cluster.argsort(dim=1, stable=True)
    places, real = rows_of(inside, order)
    precision = take(data.weight / kernel.noise(data.x), places) * real
    size = basis.cholesky.shape[1] + 1
    total = precision.new_zeros(*inside.shape[:2], size, size)
    carried = precision.new_zeros(*inside.shape[:2], 1, size + 1)
    if data.cluster is not None:  # number each set's clusters, and one more to close the last
        changes = take(data.cluster, places).diff(dim=-1) != 0
        number = torch.nn.functional.pad(changes, (1, 1), value=True).cumsum(-1)
    step = max(1, min(ROWS_AT_ONCE, 2 * size) // inside.shape[1])
    for start in progress.steps(range(0, places.shape[-1], step)):
        end = min(start + step, places.shape[-1])
        block = places[..., start:end]
        features = basis(kernel.embed(take(data.x, block.flatten(1))))
        y = take(data.y, block).unsqueeze(-1)
        columns = torch.cat([features.unflatten(1, block.shape[1:]), y], -1)
        weight = precision[..., start:end, None]
        weighted = weight * columns
        _add_upper_product(total, columns, weighted)
        if data.cluster is not None:
            slot = number[..., start : end + 1, None] - number[..., start, None, None]
            slot = slot.expand(-1, -1, -1, size + 1)
            sums = torch.nn.functional.pad(carried, (0, 0, 0, end - start))
            sums.scatter_add_(2, slot[:, :, :-1], torch.cat([weighted, weight], -1))
            carried = sums.gather(2, slot[:, :, -1:])
            sums, mass = sums.scatter_(2, slot[:, :, -1:], 0.0).split(size, -1)
            total -= sums.mT @ (sums / (mass + 1 / kernel.cluster_variance.unsqueeze(1)))
    return total.mT


def sparse(kernel: Covariance, data: Observations, points: Tensor) -> Posterior:
    """The projected-process approximation. With folds, each row is read once."""
    basis = Basis.inducing(kernel, points)
    left_out = data.train.any(1, keepdim=True) & ~data.train
    if bool((left_out.sum(1) == data.train.any(1)).all()):
        by_fold = _scatter_matrices(basis, data, left_out)
        scatter = torch.sub(by_fold.sum(1, True), by_fold, out=by_fold)
    else:
        scatter = _scatter_matrices(basis, data, data.train)
    scatter.diagonal(dim1=-2, dim2=-1).add_(1)
    cholesky = torch.linalg.cholesky(scatter[..., :-1, :-1])
    white = _divide(scatter[..., -1:, :-1], cholesky)
    coefficient = torch.linalg.solve_triangular(cholesky, white, upper=False, left=False)
    return Posterior(basis, coefficient.squeeze(2), _directions(cholesky))


def logistic(
    kernel: Covariance, data: Observations, points: Tensor, output_scale: Tensor
) -> Posterior:
    """Laplace's approximation, with the covariance times ``output_scale`` (replicate, 1, 1).

    Newton's method starts each fit from the answer on all their rows, which saves half its steps.
    """
    basis = Basis.inducing(kernel, points)
    blocks = data.x.split(ROWS_AT_ONCE, 1)
    features = torch.cat([basis(kernel.embed(rows)) for rows in blocks], 1).mul_(
        output_scale.sqrt()
    )
    coefficient = torch.zeros_like(features[:, :1])
    for train in progress.steps([data.train.any(1, keepdim=True), data.train]):
        start = coefficient.expand(-1, train.shape[1], -1)
        weight = train * data.weight.unsqueeze(1)
        coefficient, cholesky = regression.newton(
            features, data.y, weight, torch.ones_like(start), start, tolerance=NEWTON_TOLERANCE
        )
    return Posterior(basis, coefficient, _directions(cholesky))


def moments_at(posterior: Posterior, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance (replicate, fit, row) at ``x`` (replicate, fit or 1, row, column)."""
    kernel = posterior.basis.kernel
    rows = kernel.embed(x.flatten(1, 2))
    features = posterior.basis(rows).unflatten(1, x.shape[1:3])
    prior = kernel.diagonal(rows).unflatten(1, x.shape[1:3])
    mean = (features @ posterior.coefficient.unsqueeze(-1)).squeeze(-1)
    unknown = (posterior.directions @ features.mT).square_().sum(-2)
    explained = features.square_().sum(-1)
    return mean, (prior - explained).clamp_min(0) + unknown


def means_at(posterior: Posterior, x: Tensor) -> Tensor:
    """The means alone, at ``x`` (replicate, row, column). They cost far less than the variances."""
    basis = posterior.basis
    weight = torch.linalg.solve_triangular(
        basis.cholesky, posterior.coefficient, upper=False, left=False
    )
    across = (basis.kernel.embed(rows) for rows in x.split(ROWS_AT_ONCE, 1))
    return torch.cat([weight @ basis.kernel.between(rows, basis.anchors).mT for rows in across], -1)
