"""The Gaussian-process learner's covariance, and how its hyperparameters are learned."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor, nn

from torch_brs._support.tensors import snap
from torch_brs.learners.folds import Rows
from torch_brs.learners.tails import Compression


class Term(NamedTuple):
    """Thin matrices for Matérn(point)∘smooth·smoothᵀ + (point·pointᵀ)²∘square·squareᵀ."""

    point: Tensor
    smooth: Tensor
    square: Tensor


class _Worked:
    """A term among the rows of one block, with what its derivatives need."""

    def __init__(self, term: Term) -> None:
        self.inner = term.point @ term.point.T
        norms = term.point.square().sum(1)
        reach = (norms + norms.unsqueeze(1)).sub_(self.inner, alpha=2).clamp_min_(0).mul_(5).sqrt_()
        decay = reach.neg().exp_()
        self.steepness = torch.addcmul(decay, decay, reach)  # −6/5 of ∂Matérn/∂distance²
        self.matern = torch.addcmul(self.steepness, reach.square_(), decay, value=1 / 3)
        self.scale = term.smooth @ term.smooth.T
        self.quadratic = (term.square @ term.square.T).mul_(self.inner)

    def add_to(self, matrix: Tensor) -> None:
        matrix.addcmul_(self.matern, self.scale).addcmul_(self.quadratic, self.inner)

    def slopes(self, w: Tensor, term: Term) -> list[Tensor]:
        """Half the derivative of tr(w·K) in each of the term's matrices. This spends the object."""
        pull = self.steepness.mul_(self.scale).mul_(w)
        on_point = self.quadratic.mul_(w).mul_(2).add_(pull, alpha=5 / 3)
        on_point.diagonal().sub_(pull.sum(1), alpha=5 / 3)
        forms = on_point, self.matern.mul_(w), self.inner.square_().mul_(w)
        return [form @ part for form, part in zip(forms, term)]


def contrasts(indicators: Tensor) -> Tensor:
    """Helmert's contrasts (row, arm − 1), from indicators of all arms but arm 0.

    They put any two arms at a distance of 1 from each other, so that no arm is special.
    """
    later = torch.arange(1, indicators.shape[1] + 1).to(indicators)
    arm = (indicators @ later).unsqueeze(1)
    return (later * (arm == later) - (arm < later).to(later)) / (2 * later * (later + 1)).sqrt()


def _outer(columns: Tensor, arm: Tensor) -> Tensor:
    """Every column times every contrast."""
    return (columns.unsqueeze(1) * arm.unsqueeze(2)).flatten(1)


class Covariance(nn.Module):
    """A Matérn-5/2 kernel with a length scale for each feature, plus linear and quadratic trends.

    If the last ``indicators`` columns indicate the arm, all of it is there twice: for the average
    of the arms and, with its own scales, for their differences. The latter is multiplied by t·t′,
    where t is the arm's vector of contrasts: ±½ for two arms. The effect can thus be simpler than
    the outcome, which is what lets it be carried to where one arm has no rows.

    With ``clustered``, the rows of a cluster share a part of their noise. Without that part, the
    kernel would shorten its length scales to memorise each cluster's luck.

    ``tails`` compresses long-tailed features. They also enter as they are, in a straight line
    alone, since outcomes do rise in step with such things as past spending.

    With ``uneven_noise``, the noise's log variance is linear in the features. A skewed outcome is
    noisiest where it is largest, and with even noise the kernel would take that for signal.
    """

    def __init__(
        self,
        features: int,
        indicators: int,
        clustered: bool = False,
        tails: Compression | None = None,
        uneven_noise: bool = False,
    ) -> None:
        super().__init__()
        self.tails = tails if tails is not None and bool(tails.long.any()) else None
        self.matern = MaternKernel(nu=2.5)
        self.matern.lengthscale = 1.0
        self.matern.requires_grad_(False)
        shape = (2 if indicators else 1, features - indicators)
        start = -0.5 * math.log(shape[1])
        self.log_relevance = nn.Parameter(torch.full(shape, start - 0.3))
        self.log_slope = nn.Parameter(torch.full(shape, start - 0.7))
        self.log_raw_slope = nn.Parameter(torch.full(shape, start - 2), self.tails is not None)
        #: Of the Matérn, linear and quadratic parts.
        self.log_sd = nn.Parameter(
            torch.tensor([[-0.4, 0.0, -1.5], [-1.0, -0.7, -2.0]])[: shape[0]]
        )
        self.skew = nn.Parameter(torch.zeros(shape[1]))
        self.log_noise_sd = nn.Parameter(torch.tensor(-0.7))
        self.uneven_noise = uneven_noise
        self.noise_slope = nn.Parameter(torch.zeros(shape[1]), uneven_noise)
        self.log_cluster_sd = nn.Parameter(torch.tensor(-0.7), requires_grad=clustered)

    @property
    def relevance(self) -> Tensor:
        """About how steeply the function changes along each feature."""
        smooth, linear, _ = self.log_sd.split(1, 1)
        slopes = torch.cat([self.log_relevance + smooth, self.log_slope + linear]).exp()
        if self.tails is not None:
            slopes = torch.cat([slopes, self.log_raw_slope.exp() * self.tails.long])
        return slopes.norm(dim=0)

    def noise(self, x: Tensor) -> Tensor:
        """Its variance at each row."""
        log_variance = 2 * self.log_noise_sd.expand(len(x))
        if self.uneven_noise:
            features = self._compress(x[:, : len(self.skew)]).clamp(-4, 4)
            log_variance = log_variance + features @ self.noise_slope / math.sqrt(len(self.skew))
        return log_variance.exp() + 1e-5

    @property
    def cluster_variance(self) -> Tensor:
        return (2 * self.log_cluster_sd).exp()

    def _compress(self, x: Tensor) -> Tensor:
        return x if self.tails is None else self.tails(x)

    def _warp(self, x: Tensor) -> Tensor:
        """Yeo and Johnson's transformation, with a learned power: it can undo a feature's skew."""
        power = 1 + 1.5 * x.sign() * (self.skew / 2).tanh()
        return x.sign() * torch.expm1(power * x.abs().log1p()) / power

    def _parts(self, x: Tensor) -> tuple[list[Term], Tensor]:
        """The terms, and a matrix for the remainder, trend·trendᵀ."""
        raw = x[:, : len(self.skew)]
        warped = self._warp(self._compress(raw))
        arms = [x.new_ones(len(x), 1), contrasts(x[:, len(self.skew) :])][: len(self.log_sd)]
        terms = []
        trends = arms.copy()
        for k, arm in enumerate(arms):
            smooth, linear, square = (arm * sd for sd in self.log_sd[k].exp())
            terms.append(Term(warped * self.log_relevance[k].exp(), smooth, square))
            trends.append(_outer(warped * self.log_slope[k].exp(), linear))
            if self.tails is not None:
                trends.append(_outer(raw * self.tails.long * self.log_raw_slope[k].exp(), arm))
        return terms, torch.cat(trends, 1)

    @torch.no_grad()
    def forward(self, a: Tensor, b: Tensor | None = None) -> Tensor:
        """The matrix between rows of ``a`` and ``b``, or the diagonal for ``a`` alone."""
        terms, trend = self._parts(a)
        if b is None:
            parts = [t.smooth for t in terms] + [
                t.square * t.point.square().sum(1, True) for t in terms
            ]
            return torch.cat([trend, *parts], 1).square().sum(1)
        others, other_trend = self._parts(b)
        matrix = trend @ other_trend.T
        for left, right in zip(terms, others):
            smooth = self.matern.forward(left.point, right.point)
            square = (left.point @ right.point.T).square_()
            matrix.addcmul_(smooth, left.smooth @ right.smooth.T)
            matrix.addcmul_(square, left.square @ right.square.T)
        return matrix

    def surrogate(self, x: Tensor, y: Tensor, cluster: Tensor | None = None) -> Tensor:
        """A number whose gradient is that of −log p(y | x), which is tr(W·∂K), W = ½(K⁻¹ − ααᵀ).

        Matrices of rows × rows are differentiated by hand, in place. That is several times
        faster than autograd, which here sees only thin matrices.
        """
        terms, trend = self._parts(x)
        noise = self.noise(x)
        mates = None if cluster is None else cluster == cluster.unsqueeze(1)
        with torch.no_grad():
            worked = [_Worked(term) for term in terms]
            matrix = trend @ trend.T
            for each in worked:
                each.add_to(matrix)
            matrix.diagonal().add_(noise)
            if mates is not None:
                matrix += self.cluster_variance * mates
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(matrix)).T
            alpha = inverse @ y
            w = inverse.addr_(alpha, alpha, beta=0.5, alpha=-0.5)
            slopes = [w @ trend, *(s for each, t in zip(worked, terms) for s in each.slopes(w, t))]
        parts = [trend, *(part for term in terms for part in term)]
        total = 2 * (torch.cat(slopes, 1) * torch.cat(parts, 1)).sum() + w.diagonal() @ noise
        return total if mates is None else total + (w * mates).sum() * self.cluster_variance

    def penalty(self) -> Tensor:
        """Exponential priors on the scales, which send those of idle features towards zero,
        and a normal prior on the warps and the noise's slopes.
        """
        scales = self.log_relevance.exp() + self.log_slope.exp()
        if self.tails is not None:
            scales = scales + self.log_raw_slope.exp()
        return scales.sum() + (self.skew.square() + self.noise_slope.square()).sum() / 2


def _blocks(rows: Rows, size: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Endless random blocks of places in ``rows``, drawn in proportion to the weights.

    With clusters, each row comes with one of its cluster, so that a block shows what they share.
    """
    count = len(rows.places)
    chance = None
    if rows.weight is not None:
        chance = rows.weight / rows.weight.sum()
        size = min(size, math.ceil(1 / np.square(chance).sum()))
    if rows.cluster is None or size >= count:
        while True:
            yield rng.choice(count, min(size, count), replace=False, p=chance)
    # Lay the rows along a line by cluster, each as wide as its weight.
    order = np.argsort(rows.cluster, kind="stable")
    ends = np.arange(1.0, count + 1) if rows.weight is None else rows.weight[order].cumsum()
    width = np.bincount(rows.cluster, rows.weight)
    start = width.cumsum() - width
    while True:
        first = rng.choice(count, -(-size // 2), replace=False, p=chance)
        cluster = rows.cluster[first]
        marks = start[cluster] + width[cluster] * rng.random(len(first))
        yield np.union1d(first, order[np.searchsorted(ends[:-1], marks)])


def learn_covariance(
    covariance: Covariance,
    x: Tensor,
    y: Tensor,
    rows: Rows,
    steps: int,
    block: int,
    rng: np.random.Generator,
) -> Covariance:
    """Adam on the exact marginal likelihood of a fresh random block of rows at each step.

    The cost does not depend on the number of rows.
    """
    parameters = [p for p in covariance.parameters() if p.requires_grad]
    optimizer = torch.optim.Adam(parameters, betas=(0.7, 0.9), eps=1e-2)
    with torch.enable_grad():
        for step, places in zip(range(steps), _blocks(rows, block, rng)):
            index, _, cluster = (
                None if part is None else torch.as_tensor(part, device=x.device)
                for part in rows.take(places)
            )
            optimizer.zero_grad()
            (covariance.surrogate(x[index], y[index], cluster) + covariance.penalty()).backward()
            optimizer.param_groups[0]["lr"] = 0.3 * min(1.0, 2.2 * (1 - step / steps))
            optimizer.step()
    for parameter in parameters:
        parameter.requires_grad_(False).copy_(snap(parameter, 2.0**-8))
        parameter.grad = None
    return covariance
