"""The posterior of the arms' means in an experiment, where the nuisances are held fixed.

It is normal, with the estimate as its mean and the sandwich as its covariance, and those have no
Monte Carlo error. A multiplier bootstrap of the rows' influence tells how it moves with other
outcomes'. The multipliers are normal. Dirichlet ones would give the posterior the sample's skew,
which with heavy tails is noise that leans away from 0, and so raises false alarms.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs.data.weights import Sampling
from torch_brs.effects.estimands import Population
from torch_brs.effects.scores import Nuisances, Score, Units, unit_scores

#: More independent units than this are summed into so many random buckets, which are resampled.
BUCKETS = 4096
DRAWS_AT_ONCE = 128


def with_realised_shares(nuisances: Nuisances, units: Units, weight: Tensor) -> Nuisances:
    """Scale each arm's propensity so that its inverse weights average 1, as Hájek does."""
    inverse = weight * units.member / nuisances.propensity
    scaled = nuisances.propensity * inverse.sum(-1, True) / weight.sum()
    return nuisances._replace(propensity=scaled)


class _Linearised(NamedTuple):
    estimate: np.ndarray  #: (arm,)
    covariance: np.ndarray
    by_bucket: np.ndarray  #: (arm, bucket): the sum of its rows' influence


def _linearised(
    score: Score, sampling: Sampling, bessel: np.ndarray, bucket: np.ndarray, size: int
) -> _Linearised:
    """``bessel`` (arm,) makes up for each arm's mean being fitted to its own rows."""
    numerator = score.numerator[0, :, 0].numpy()
    denominator = score.denominator[0, 0, 0].numpy()
    share = sampling.weight / (sampling.weight @ denominator)
    estimate = numerator @ share
    influence = bessel[:, None] * share * (numerator - estimate[:, None] * denominator)
    unit, people, _ = sampling.resampled
    # A unit of many people is so many independent terms.
    scaled = influence if people is None else influence / np.sqrt(people[unit])
    by_bucket = np.stack([np.bincount(bucket, each, size) for each in scaled])
    return _Linearised(estimate, sampling.covariance_of_sum(influence.T), by_bucket)


def _power(covariance: np.ndarray, exponent: float) -> np.ndarray:
    """A direction without variance stays without."""
    values, vectors = np.linalg.eigh(covariance)
    varies = values > 1e-12 * values.max()
    return vectors[:, varies] * values[varies] ** exponent @ vectors[:, varies].T


def _with_moments(noise: np.ndarray, wanted: _Linearised) -> np.ndarray:
    """``noise`` is (draw, arm)."""
    noise = noise - noise.mean(0)
    whitening = _power(noise.T @ noise / len(noise), -0.5)
    return wanted.estimate + noise @ whitening @ _power(wanted.covariance, 0.5)


def _buckets(sampling: Sampling, stream: Stream) -> tuple[np.ndarray, int]:
    """Each row's bucket, and how many there are."""
    unit, _, size = sampling.resampled
    if size <= BUCKETS:
        return unit, size
    return stream.child("buckets").generator().permutation(size)[unit] % BUCKETS, BUCKETS


def _multiplied(influence: np.ndarray, stream: Stream, draws: int) -> np.ndarray:
    """(draw, quantity), from (quantity, bucket). One stream gives all outcomes the same draws."""
    generator = torch.Generator().manual_seed(stream.child("multipliers").integer())
    by_bucket = torch.tensor(influence.T, dtype=torch.float32)
    blocks = [
        torch.randn(len(some), len(by_bucket), generator=generator, dtype=torch.float32) @ by_bucket
        for some in torch.arange(draws).split(DRAWS_AT_ONCE)
    ]
    return torch.cat(blocks).double().numpy()


def arm_means(
    populations: Iterable[Population],
    nuisances: Nuisances,
    units: Units,
    z: np.ndarray,
    sampling: Sampling,
    stream: Stream,
    draws: int,
) -> dict[str, np.ndarray]:
    """By population, draws (draw, arm) in standardised units. ``nuisances`` is one draw."""
    weight = torch.tensor(sampling.weight)
    nuisances = with_realised_shares(nuisances, units, weight)
    bucket, size = _buckets(sampling, stream)
    observed = np.ones(len(z), bool) if units.observed is None else units.observed.flatten().numpy()
    sizes = np.array([sampling.size(observed & (z == arm)) for arm in range(units.member.shape[1])])
    bessel = np.sqrt(sizes / (sizes - 1))

    def average(values: Tensor) -> Tensor:
        return (values @ weight / weight.sum()).unsqueeze(-1)

    found = {
        each.name: _linearised(
            unit_scores(each, nuisances, units, 0.0, average), sampling, bessel, bucket, size
        )
        for each in populations
    }
    influence = np.concatenate([each.by_bucket for each in found.values()])
    noises = np.split(_multiplied(influence, stream, draws), len(found), 1)
    return {name: _with_moments(noise, each) for (name, each), noise in zip(found.items(), noises)}
