"""The Gaussian-process learner's covariance, for a batch of data sets."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support.tensors import large_empty, map_tensors
from torch_brs.learners.gp.curvature import Points, add_curves
from torch_brs.learners.tails import Compression

LEAST_NOISE = 1e-5
#: The warp's power lies within this of 1.
MOST_SKEW = 1.5


class Parameters(NamedTuple):
    """Each is (replicate, term or 1, …). The terms are the arms' average and their differences."""

    log_inverse_length_scale: Tensor  #: by feature
    log_slope: Tensor  #: by feature
    log_raw_slope: Tensor  #: by feature
    log_sd: Tensor  #: of the Matérn, linear and quadratic parts
    skew: Tensor  #: by feature
    noise_slope: Tensor  #: by feature
    log_noise_sd: Tensor
    log_cluster_sd: Tensor

    @classmethod
    def start(cls, like: Tensor, terms: int, features: int) -> Parameters:
        def filled(value: float, *shape: int) -> Tensor:
            return like.new_full((len(like), *shape), value)

        unit = -0.5 * math.log(features)
        log_sd = like.new_tensor([[-0.4, 0.0, -1.5], [-1.0, -0.7, -2.0]])[:terms]
        return cls(
            log_inverse_length_scale=filled(unit - 0.3, terms, features),
            log_slope=filled(unit - 0.7, terms, features),
            log_raw_slope=filled(unit - 2, terms, features),
            log_sd=log_sd.expand(len(like), -1, -1),
            skew=filled(0.0, 1, features),
            noise_slope=filled(0.0, 1, features),
            log_noise_sd=filled(-0.7, 1, 1),
            log_cluster_sd=filled(-0.7, 1, 1),
        )

    def flat(self) -> Tensor:
        return torch.cat([part.flatten(1) for part in self], 1)

    def shaped(self, flat: Tensor) -> Parameters:
        """``flat`` cut into parts that are shaped like these."""
        pieces = flat.split([math.prod(part.shape[1:]) for part in self], 1)
        return Parameters._make(piece.view(part.shape) for piece, part in zip(pieces, self))


class Embedded(NamedTuple):
    """Rows as the covariance sees them."""

    terms: list[Points]
    trend: Tensor  #: (replicate, row, column): this part of the covariance is trend·trendᵀ


def contrasts(arm: Tensor, arms: int) -> Tensor:
    """Helmert's contrasts, (replicate, row, arm − 1).

    They put any two arms at a distance of 1 from each other, so that no arm is special.
    """
    later = torch.arange(1, arms, device=arm.device, dtype=arm.dtype)
    arm = arm.unsqueeze(-1)
    return (later * (arm == later) - (arm < later).to(later)) / (2 * later * (later + 1)).sqrt()


@dataclass(frozen=True)
class Covariance:
    """A Matérn-5/2 kernel with a length scale for each feature, plus linear and quadratic trends.

    With several ``arms``, which the last columns indicate, all of it is there twice: for the
    average of the arms and, with its own scales, for their differences. The latter is multiplied by
    t·t′, where t is the arm's vector of contrasts: ±½ for two arms. The effect can thus be simpler
    than the outcome, which is what lets it be carried to where one arm has no rows.

    The rows of a cluster share a part of their noise. Without that part, the kernel would shorten
    its length scales to memorise each cluster's random effect.

    ``tails`` compresses long-tailed features. They also enter as they are, in a straight line
    alone, since outcomes do rise in step with such things as past spending.

    Where ``uneven`` holds, the noise's log variance is linear in the features. A skewed outcome is
    noisiest where it is largest, and with even noise the kernel would take that for signal.

    Rows are given as (replicate, row, column).
    """

    parameters: Parameters
    arms: int
    tails: Compression | None
    uneven: Tensor | None  #: (replicate, 1, 1)

    @property
    def features(self) -> int:
        return self.parameters.skew.shape[-1]

    @property
    def inverse_length_scale(self) -> Tensor:
        """By feature, (replicate, feature): those of the Matérn part and the slopes, combined."""
        own = self.parameters
        smooth, linear, _ = own.log_sd.split(1, -1)
        slopes = [(own.log_inverse_length_scale + smooth).exp(), (own.log_slope + linear).exp()]
        if self.tails is not None:
            slopes.append(own.log_raw_slope.exp() * self.tails.long)
        return torch.cat(slopes, 1).norm(dim=1)

    @property
    def cluster_variance(self) -> Tensor:
        """(replicate, 1, 1)."""
        return (2 * self.parameters.log_cluster_sd).exp()

    @property
    def variances(self) -> Tensor:
        """Of the Matérn and the quadratic parts, (replicate, term, 2)."""
        return (2 * self.parameters.log_sd[..., ::2]).exp()

    def averaged(self, folds: int) -> Covariance:
        """One for each ``folds`` replicates on end, which are the fits of one data set."""
        if folds == 1:
            return self
        mean = Parameters._make(part.unflatten(0, (-1, folds)).mean(1) for part in self.parameters)
        tails, uneven = map_tensors(lambda part: part[::folds], (self.tails, self.uneven))
        return Covariance(mean, self.arms, tails, uneven)

    def scales(self) -> list[Tensor]:
        """For each term, what ``curves`` takes. The factors are 1, and then t·t′."""
        factors = [(1.0, 1.0), (0.5 - 0.5 / self.arms, -0.5 / self.arms)]
        return [
            pad(pad(variances, (0, 1), value=within), (0, 1), value=between)
            for variances, (within, between) in zip(self.variances.unbind(1), factors)
        ]

    def compressed(self, x: Tensor) -> Tensor:
        features = x[..., : self.features]
        return features if self.tails is None else self.tails(features)

    def noise_design(self, compressed: Tensor) -> Tensor:
        """The features as the noise's log variance is linear in them."""
        assert self.uneven is not None
        return compressed.clamp(-4, 4) * (self.uneven / math.sqrt(self.features))

    def noise(self, x: Tensor, compressed: Tensor | None = None) -> Tensor:
        """Its variance at each row, (replicate, row)."""
        log_variance = 2 * self.parameters.log_noise_sd.expand(-1, x.shape[1], -1)
        if self.uneven is not None:
            design = self.noise_design(self.compressed(x) if compressed is None else compressed)
            log_variance = log_variance + design @ self.parameters.noise_slope.mT
        return log_variance.squeeze(-1).exp() + LEAST_NOISE

    def _power(self, sign: Tensor) -> Tensor:
        return 1 + sign * (MOST_SKEW * (self.parameters.skew / 2).tanh())

    def _warp(self, x: Tensor) -> Tensor:
        """Yeo and Johnson's transformation, with a learned power: it can undo a feature's skew."""
        sign = x.sign()
        power = self._power(sign)
        return sign * torch.expm1(power * x.abs().log1p()) / power

    def warp_slope(self, compressed: Tensor) -> Tensor:
        """The derivative of log |warp| in the skew."""
        sign = compressed.sign()
        power = self._power(sign)
        size = compressed.abs().log1p().clamp_min(1e-12)
        in_the_power = -size / torch.expm1(-power * size) - 1 / power
        return in_the_power * sign * (MOST_SKEW / 2 / (self.parameters.skew / 2).cosh().square())

    def embed(self, x: Tensor, compressed: Tensor | None = None) -> Embedded:
        own = self.parameters
        warped = self._warp(self.compressed(x) if compressed is None else compressed).unsqueeze(1)
        numbers = torch.arange(1, self.arms, device=x.device, dtype=x.dtype)
        arm = x[..., self.features :] @ numbers
        places = warped * own.log_inverse_length_scale.exp().unsqueeze(2)
        lines = warped * (own.log_slope + own.log_sd[..., 1:2]).exp().unsqueeze(2)
        if self.tails is not None:
            raw_slope = own.log_raw_slope.exp() * self.tails.long
            lines = torch.cat([lines, x[:, None, :, : self.features] * raw_slope.unsqueeze(2)], -1)
        trend, *differences = pad(lines, (1, 0), value=1.0).unbind(1)
        if differences:
            by_contrast = differences[0].unsqueeze(2) * contrasts(arm, self.arms).unsqueeze(3)
            trend = torch.cat([trend, by_contrast.flatten(2)], -1)
        return Embedded([Points(place, arm) for place in places.unbind(1)], trend)

    def between(self, left: Embedded, right: Embedded, upper: bool = False) -> Tensor:
        """(replicate, row, row), without noise. With ``upper``, only that triangle is right."""
        matrix = large_empty(left.trend, *left.trend.shape[:2], right.trend.shape[1])
        torch.bmm(left.trend, right.trend.mT, out=matrix)
        for points, others, scales in zip(left.terms, right.terms, self.scales()):
            add_curves(matrix, points, others, scales, upper)
        return matrix

    def diagonal(self, rows: Embedded) -> Tensor:
        total = rows.trend.square().sum(-1)
        for points, scales in zip(rows.terms, self.scales()):
            smooth, square, within, _ = scales.split(1, 1)
            total += within * (smooth + square * points.norms.square())
        return total

    def cholesky(self, rows: Embedded, noise: Tensor, cluster: Tensor | None) -> Tensor:
        """The Cholesky factor of the covariance of the rows' responses.

        It has NaN if there is none. Asking a GPU about that at once would make the host wait.
        """
        matrix = self.between(rows, rows, upper=True)
        matrix.diagonal(dim1=1, dim2=2).add_(noise)
        if cluster is not None:
            matrix += self.cluster_variance * same_cluster(cluster)
        fault = matrix.new_empty(len(matrix), dtype=torch.int32)
        cholesky = torch.linalg.cholesky_ex(matrix.mT, out=(matrix.mT, fault)).L
        cholesky[:, 0, 0].masked_fill_(fault != 0, torch.nan)
        return cholesky


def same_cluster(cluster: Tensor) -> Tensor:
    return cluster.unsqueeze(1) == cluster.unsqueeze(2)
