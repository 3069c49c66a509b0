"""The posterior of the arms' means in an experiment, where the nuisances are held fixed.

It is normal, with the estimate as its mean and the sandwich as its covariance, and those have no
Monte Carlo error. A multiplier bootstrap of the rows' influence tells how it moves with other
outcomes'. The multipliers are normal. Dirichlet ones would give the posterior the sample's skew,
which with heavy tails is noise that leans away from 0, and so raises false alarms. ``skew``
allows for that of the design.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs._support.tensors import map_tensors
from torch_brs.data.weights import Sampling
from torch_brs.effects.estimands import EVERYONE, Population
from torch_brs.effects.few_events import Averaged
from torch_brs.effects.posterior import posterior
from torch_brs.effects.record import Record, per_unit
from torch_brs.effects.scores import (
    Nuisances,
    Score,
    Units,
    residual_weights,
    residuals,
    unit_scores,
)
from torch_brs.effects.skew import Randomised, pivots, skewed
from torch_brs.effects.statistics import Held

#: More independent units than this are summed into so many random buckets, which are resampled.
BUCKETS = 4096
DRAWS_AT_ONCE = 128


def with_realised_shares(nuisances: Nuisances, units: Units, weight: Tensor) -> Nuisances:
    """Scale each arm's propensity so that its inverse weights average 1, as Hájek does."""
    inverse = weight * units.member / nuisances.propensity
    scaled = nuisances.propensity * inverse.sum(-1, True) / weight.sum()
    return nuisances._replace(propensity=scaled.clamp_min(1e-300))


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


def centred_on_the_arms(
    values: Tensor, y: Tensor | float, weight: Tensor, average: Callable[[Tensor], Tensor]
) -> Tensor:
    """Shift each arm's ``values`` so that its residuals average 0, by their ``weight``."""
    return values + average(weight * (y - values)) / average(weight).clamp_min(1e-300)


def arm_means(
    record: Record,
    sampling: Sampling,
    populations: Iterable[Population],
    stream: Stream,
    chains: int,
    draws: int,
    rows: np.ndarray | None = None,
) -> Held:
    """By population, the posterior in all the ``rows``, or in a group of them.

    A group has its own shares of the arms, and its own intercepts.
    """
    nuisances, units, z, y = record.means, record.units, record.z, record.y
    if rows is not None:
        nuisances, units = map_tensors(lambda each: each[..., rows], (nuisances, units))
        sampling, z, y = sampling.take(rows), z[rows], y[rows]
    weight = torch.tensor(sampling.weight)

    def average(values: Tensor) -> Tensor:
        return (values @ weight / weight.sum()).unsqueeze(-1)

    known = per_unit(nuisances.propensity)
    observed = ~np.isnan(y)
    inverse = residual_weights(EVERYONE, nuisances, units, 0.0)[0].numpy() * observed
    if rows is not None:
        in_arm = units.member * torch.tensor(inverse)
        centred = centred_on_the_arms(nuisances.outcome, units.y, in_arm, average)
        nuisances = nuisances._replace(outcome=centred)
    nuisances = with_realised_shares(nuisances, units, weight)
    bucket, size = _buckets(sampling, stream)
    sizes = np.array([sampling.size(observed & (z == arm)) for arm in range(len(record.arms))])
    bessel = np.sqrt(sizes / (sizes - 1).clip(1))
    found = {
        each: _linearised(
            unit_scores(each, nuisances, units, 0.0, average), sampling, bessel, bucket, size
        )
        for each in populations
    }
    influence = np.concatenate([each.by_bucket for each in found.values()])
    noises = np.split(_multiplied(influence, stream, chains * draws), len(found), 1)

    whole = record.events
    events = whole if rows is None else whole.take(rows)
    residual = residuals(nuisances, units).flatten().numpy()
    is_event = observed & ~events.at_end[events.at_end.sum(1).argmax()]
    statistics = pivots(Randomised(residual, known, is_event, stream), sampling, z)
    skew = partial(skewed, statistics=statistics, span=whole.ends) if statistics else None
    has_events = any(map(events.mean_square, record.arms.shown))
    held = Held({}, {})
    for (population, linearised), noise in zip(found.items(), noises):
        normal = record.in_units(_with_moments(noise, linearised)).reshape(1, chains, draws, -1)
        weights = [record.residual_weights(population)] if has_events else []
        averaged = [Averaged(events, each if rows is None else each[rows]) for each in weights]
        own = posterior(
            normal, sampling, z, inside=observed, averaged=averaged, is_sandwich=True, skew=skew
        )
        held.draws[population.name] = own.draws
        if skew:
            held.estimates[population.name] = own.estimate
    return held
