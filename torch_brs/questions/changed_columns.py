"""The terms of a Riesz representer, from the columns that a functional changes.

Whatever the functional, its representer divides by the density of those columns given the rest. So
each is regressed on the rest. A yes/no column then gives its inverse probabilities, and a number
gives powers of its residual, in which a normal density's logarithm is linear.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import skew
from torch import Tensor

from torch_brs._support.constants import EXTREME_PROPENSITY, RARE_ARM_SHARE, SKEWED_COLUMN
from torch_brs.questions import Data, Regression
from torch_brs.questions.ranks import span

YES_OR_NO, NUMBER, LOGARITHM = "yes or no", "number", "logarithm"
#: A residual's powers level off at so many of its SDs.
MOST_SDS = 3.5


def kind_of(points: np.ndarray) -> str:
    """Of one feature's values (point, row)."""
    if len(np.unique(points[0])) <= 2:
        return YES_OR_NO
    return LOGARITHM if points.min() > 0 and skew(points[0]) > SKEWED_COLUMN else NUMBER


class Found(NamedTuple):
    terms: Tensor  #: (replicate, point, row, term)
    is_beyond: Tensor  #: (replicate, point, row): whether no row like it has the point's value


@dataclass(frozen=True)
class Changed:
    """The feature of that ``number``."""

    data: Data
    features: list[str]
    sources: list[str]
    number: int
    kind: str

    @property
    def title(self) -> str:
        return f"column {self.features[self.number]}"

    @property
    def _values(self) -> Tensor:
        """(replicate, point, row), on the scale on which it is learned."""
        values = self.data["points"][:, :, self.number]
        if self.kind == YES_OR_NO:
            low, high = (each.unsqueeze(1) for each in values[:, 0].aminmax(dim=1, keepdim=True))
            return (values - low) / (high - low)
        return values.log() if self.kind == LOGARITHM else values

    def regression(self, mask: Tensor | None) -> Regression:
        """On the covariates and the other changed columns, at each point."""
        others = [k for k, name in enumerate(self.sources) if name != self.sources[self.number]]
        points = self.data["points"].unbind(1)
        at = [{self.features[k]: each[:, k] for k in others} for each in points]
        own = self._values[:, 0]
        return Regression(
            own > 0 if self.kind == YES_OR_NO else own,
            "propensity",
            mask,
            features=at[0],
            at=at if others else (),
            may_be_constant=mask is not None,
            needs_covariates=not others,
        )

    def _of_a_yes_or_no(self, probability: Tensor) -> Found:
        data, yes = self.data, self._values
        sides = torch.stack([yes, 1 - yes], 3)
        chances = torch.stack([probability, 1 - probability], 3)
        shares = data.mean(sides[:, 0].mT, data["has outcome"].unsqueeze(1)).mT.unsqueeze(1)
        usual = (RARE_ARM_SHARE * shares).clamp_min(1e-12)
        inverse = sides / chances.maximum(usual.minimum(data.clip[:, None, None]))
        is_rare = ((chances < usual.clamp_max(EXTREME_PROPENSITY)) & (sides > 0)).any(3)
        return Found(torch.cat([inverse, sides[..., :1]], 3), is_rare | (sides.amax(3) != 1))

    def _of_a_number(self, expected: Tensor) -> Found:
        data, values = self.data, self._values
        has_outcome = data["has outcome"]
        residual = values - expected
        scale = (
            data.mean(residual[:, 0].square(), has_outcome).sqrt().clamp_min(1e-300).unsqueeze(1)
        )
        u = MOST_SDS * (residual / scale / MOST_SDS).tanh()
        centred = expected - data.mean(expected[:, 0], has_outcome).unsqueeze(1)
        terms = torch.stack([u, u.square(), u**3, u * centred / scale], 3)
        is_beyond = torch.zeros_like(values, dtype=torch.bool)
        for each in (values, residual):
            low, high = (end.unsqueeze(1) for end in span(each[:, 0], has_outcome))
            is_beyond |= (each < low) | (each > high)
        return Found(terms, is_beyond)

    def terms(self, predicted: Tensor) -> Found:
        """From the answer to its ``regression``."""
        predicted = predicted.reshape(len(predicted), -1, self.data.rows).expand_as(self._values)
        return (self._of_a_yes_or_no if self.kind == YES_OR_NO else self._of_a_number)(predicted)
