"""Doubly robust scores of each arm's mean outcome. ``estimands`` gives the formula.

Tensors are (replicate, arm, draw, unit), with a size of 1 along what they do not vary in.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_brs._support.tensors import by_replicate
from torch_brs.data.batch import membership
from torch_brs.effects.estimands import TINY, Assignment, Population, Tilt

#: The least probability that is divided by: a number, or one for each replicate.
Clip: TypeAlias = float | Tensor


class Nuisances(NamedTuple):
    """Draws or estimates of what the scores depend on."""

    outcome: Tensor  #: μ, standardised
    propensity: Tensor  #: π
    observation: Tensor | None = None  #: ρ, the probability of having an outcome, if some have none

    @classmethod
    def of(cls, fitted: Mapping[str, Tensor]) -> Nuisances:
        return cls(fitted["outcome"], fitted["propensity"], fitted.get("observation"))

    @property
    def by_name(self) -> dict[str, Tensor]:
        return {name: part for name, part in self._asdict().items() if part is not None}

    def map(self, function: Callable[..., Tensor], *others: Nuisances) -> Nuisances:
        """Apply ``function`` to each part, with the same part of the ``others``."""
        parts = zip(self, *others)
        return Nuisances._make(None if each[0] is None else function(*each) for each in parts)


class Units(NamedTuple):
    """What was observed."""

    y: Tensor  #: standardised, and 0 where it is missing
    member: Tensor  #: 1 in the unit's own arm, and 0 in the others
    observed: Tensor | None  #: 1 if the unit has an outcome; ``None`` if all have
    #: The sampling weights, if each arm's inverse weights are to add up to the population's size.
    weight: Tensor | None = None

    @classmethod
    def of(
        cls, y: Tensor, z: Tensor, arms: int, observed: Tensor | None, weight: Tensor | None = None
    ) -> Units:
        """From tensors (replicate, unit). All parts get the type of ``y``."""
        member = membership(z, arms).unsqueeze(2).to(y)
        observed = None if observed is None else observed[:, None, None]
        weight = None if weight is None else weight[:, None, None].to(y)
        return cls(y[:, None, None], member, observed, weight)

    def own(self, by_arm: Tensor) -> Tensor:
        """Each unit's value in its own arm."""
        total = by_arm[:, :1] * self.member[:, :1]
        for arm in range(1, by_arm.shape[1]):
            total.addcmul_(by_arm[:, arm, None], self.member[:, arm, None])
        return total


class Score(NamedTuple):
    """Its means are weighted sums of the numerators over that of the denominator.

    The numerator's components, such as the arms, lie along the second dimension.
    """

    numerator: Tensor
    denominator: Tensor
    column: str | None = None  #: the one in whose standardised units it is, if any
    population: Population | None = None  #: that in which it is each arm's mean of the column

    @classmethod
    def of(cls, *components: Tensor, over: Tensor | None = None) -> Score:
        """From terms (replicate, row). Their means are divided by that of ``over``."""
        numerator = torch.stack(components, 1).unsqueeze(2).double()
        ones = torch.ones_like(numerator[:, :1])
        return cls(numerator, ones if over is None else ones * over[:, None, None])


def assignment_of(nuisance: Nuisances, units: Units, clip: Clip) -> Assignment:
    own = units.own(nuisance.propensity)
    return Assignment(nuisance.propensity, own, units.member, by_replicate(clip, own))


def tilt_of(population: Population, nuisance: Nuisances, units: Units, clip: Clip) -> Tilt:
    """If the ``units`` have a ``weight``, it is normalised in each arm (Hájek, 1971)."""
    share, weight = population.tilt(assignment_of(nuisance, units, clip), population.focus)
    if units.weight is None:
        return Tilt(share, weight)
    seen = weight
    if units.observed is not None and nuisance.observation is not None:
        seen = weight * units.observed / nuisance.observation
    totals = seen @ (units.member * units.weight).to(seen).transpose(1, 2).mT
    size = (share * units.weight).sum(-1, keepdim=True)
    scale = (size / totals.clamp_min(TINY)).where(totals > 0, 1.0)
    return Tilt(share, weight * (scale @ units.member.to(scale).transpose(1, 2)))


def residuals(nuisance: Nuisances, units: Units) -> Tensor:
    """y − μ. Where outcomes are missing, the others stand in for them, with the weight 1/ρ."""
    residual = units.y - units.own(nuisance.outcome)
    if units.observed is None or nuisance.observation is None:
        return residual
    return residual * units.observed / nuisance.observation


def residual_weights(
    population: Population, nuisance: Nuisances, units: Units, clip: Clip
) -> Tensor:
    """(replicate, unit): what multiplies each residual in the scores of a single draw."""
    weight = tilt_of(population, nuisance, units, clip).weight
    return (weight if nuisance.observation is None else weight / nuisance.observation)[:, 0, 0]


def unit_scores(
    population: Population,
    nuisance: Nuisances,
    units: Units,
    clip: Clip,
    average: Callable[[Tensor], Tensor] | None = None,
) -> Score:
    """For the sample's own effect, all but the residuals' term is replaced by its ``average``
    over units, which a bootstrap then cannot move.
    """
    share, weight = tilt_of(population, nuisance, units, clip)
    correction = units.member * (weight * residuals(nuisance, units))
    predicted = share * nuisance.outcome
    if population.sample:
        assert average is not None
        return Score(average(predicted) + correction, average(share).expand_as(share))
    return Score(predicted + correction, share)


def count_clipped(propensity: Tensor, clip: float) -> Tensor:
    """(replicate,): the units with some arm's propensity below ``clip`` in the first draw."""
    return (propensity[:, :, 0] < clip).any(1).sum(-1)
