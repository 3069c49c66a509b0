"""The posterior of a question that learns in rounds, which allows for the bias that is left.

Of the confounding, the product of the shares that the two nuisances have missed is taken to be
left. Its sign is not known, so the bias is normal around 0, and the estimate does not move.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs.effects.data import Data
from torch_brs.effects.posterior import posterior
from torch_brs.effects.question import Predicted, Question, Regression

#: Of an unadjusted answer only the estimate is used, for which so many draws are enough.
UNADJUSTED_DRAWS = 50


def constant(regression: Regression, weight: Tensor) -> Predicted:
    """The response's mean, by the rows' ``weight``."""
    rows = weight.shape[1]
    weight = weight if regression.row is None else weight[:, regression.row]
    weight = weight if regression.mask is None else weight * regression.mask
    mean = (weight * regression.response).sum(1, True) / weight.sum(1, True).clamp_min(1e-300)
    values = mean.expand(-1, rows)
    if regression.at:
        values = values.unsqueeze(1).expand(-1, len(regression.at), -1)
    return Predicted(values, torch.zeros_like(mean[:, 0], dtype=torch.bool))


def run_rounds(
    question: Question,
    data: Data,
    predict: Callable[[dict[str, Regression]], dict[str, Predicted]],
) -> tuple[Data, bool]:
    """The data after ``question.learn``, and whether it left the predictions as they came.

    A known propensity answers any plain regression of the column "treated".
    """
    learning = question.learn(data)
    predictions: dict[str, Tensor] = {}
    is_known = torch.ones_like(data.clip[:, 0], dtype=torch.bool)
    uses_the_propensity = False
    try:
        wanted = next(learning)
        while True:
            predicted = {
                name: Predicted(data["known propensity"], is_known)
                for name, each in wanted.items()
                if "known propensity" in data and each.response is data["treated"] and not each.at
            }
            uses_the_propensity |= bool(predicted)
            predicted |= predict({k: each for k, each in wanted.items() if k not in predicted})
            predictions |= {name: each.values for name, each in predicted.items()}
            wanted = learning.send(predicted)
    except StopIteration as end:
        if "known propensity" in data and not uses_the_propensity:
            raise ValueError("This question has no use for a propensity. Leave it out.") from None
        return (data.with_(predictions), True) if end.value is None else (end.value, False)


def curve_name(at: Sequence[float]) -> str:
    """That under which a record holds the curve's draws at these points."""
    return f"curve at {[float(point) for point in at]}"


class Adjusted(NamedTuple):
    """Data that have been learned."""

    data: Data
    #: The same with constants in the place of all regressions, if any confounding may be left.
    unadjusted: Data | None
    bias_ratio: Tensor  #: (replicate,): that bias, as a multiple of what was removed

    @classmethod
    def of(cls, question: Question, data: Data, bias_ratio: Tensor) -> Adjusted:
        if not bias_ratio.any():
            return cls(data, None, bias_ratio)

        def constants(wanted: dict[str, Regression]) -> dict[str, Predicted]:
            return {name: constant(each, data.weight) for name, each in wanted.items()}

        unadjusted = run_rounds(question, replace(data, draws=UNADJUSTED_DRAWS), constants)[0]
        return cls(data, unadjusted, bias_ratio)

    def mapped(self, change: Callable[[Data], Data]) -> Adjusted:
        unadjusted = self.unadjusted and change(self.unadjusted)
        return Adjusted(change(self.data), unadjusted, self.bias_ratio)

    def draws(self, question: Question, at: Sequence[float] = ()) -> dict[str, Tensor]:
        """The question's statistics or, ``at`` some points, its curve.

        Each is (replicate, 1 + draw, …), with its draws centred on its estimate.
        """

        def statistics(data: Data) -> dict[str, Tensor]:
            return {curve_name(at): question.curve(data, at)} if at else question.statistics(data)

        found = statistics(self.data)
        if self.unadjusted is not None:
            normal = self.data.random(
                "bias", lambda rng: np.append(0, rng.standard_normal(self.data.draws))
            )
            share = (self.bias_ratio.unsqueeze(1) * normal).unsqueeze(2)
            for name, plain in statistics(self.unadjusted).items():
                removed = (plain[:, :1] - found[name][:, :1]).flatten(2)
                found[name] = found[name] + (share * removed).view(found[name].shape)
        return {
            name: _centred(each)
            for name, each in (found if at else question.combined(found)).items()
        }


def _centred(values: Tensor) -> Tensor:
    estimate, draws = values[:, :1], values[:, 1:]
    return torch.cat([estimate, draws - draws.mean(1, True) + estimate], 1)


class Held(NamedTuple):
    """One data set's statistics by name, as a ``Record`` holds them."""

    draws: dict[str, np.ndarray]  #: (chain, draw, …)
    estimates: dict[str, np.ndarray]  #: (1, 1, …)

    @classmethod
    def of(
        cls,
        question: Question,
        data: Data,
        drawn: dict[str, Tensor],
        chains: int,
        at: Sequence[float] = (),
        allows_for_few_events: bool = True,
    ) -> Held:
        """From ``Adjusted.draws`` of a batch of one on the host, at any points of a curve."""
        held = cls({}, {})
        for name, values in drawn.items():
            by_chain = values[:, 1:].unflatten(1, (chains, -1)).numpy()
            averaged = question.averaged(data, name, at) if allows_for_few_events else []
            held.draws[name] = posterior(by_chain, data.sampling, data.arm, averaged=averaged).draws
            held.estimates[name] = values[:, None, 0].numpy()
        return held
