"""The posterior of a question that learns in rounds, corrected for the bias that is left.

The outcome's regressions are extrapolated, as the arms' are. Answering the question once more
without that shows how far it has moved each statistic, so no question needs a formula of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.constants import BIAS_PRIOR_SD
from torch_brs.effects.data import Data
from torch_brs.effects.posterior import posterior
from torch_brs.effects.question import Predicted, Question, Regression, Riesz

#: Of a second answer only the estimate is used, for which so many draws are enough.
SECOND_DRAWS = 50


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


def _is_the_propensity(wanted: Regression | Riesz, data: Data) -> bool:
    return isinstance(wanted, Regression) and wanted.response is data["treated"] and not wanted.at


def run_rounds(
    question: Question,
    data: Data,
    predict: Callable[[dict[str, Any]], dict[str, Predicted]],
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
                if "known propensity" in data and _is_the_propensity(each, data)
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


class Drawn(NamedTuple):
    """Statistics by name."""

    values: dict[str, Tensor]  #: (replicate, 1 + draw, …), with the draws centred on the estimate
    corrections: dict[str, Tensor]  #: (replicate, 1, …): how far that moved each estimate


class Adjusted(NamedTuple):
    """Data that have been learned. Tensors are (replicate,)."""

    data: Data
    #: The same without the correction, if there is one.
    uncorrected: Data | None = None
    bias_sd: Tensor | None = None  #: as a multiple of the distance from the ``uncorrected`` answer
    #: The factor on the bootstrap's spread, for the random part of the product of the errors.
    inflation: Tensor | None = None

    @classmethod
    def corrected(
        cls, data: Data, uncorrected: Data, relative_error: Tensor, prior_sd: float = BIAS_PRIOR_SD
    ) -> Adjusted:
        """``relative_error`` is μ's mean squared error over the residuals' variance."""
        bias_sd = torch.full_like(relative_error, prior_sd)
        second = replace(uncorrected, draws=SECOND_DRAWS)
        return cls(data, second, bias_sd, (1 + relative_error).sqrt())

    @classmethod
    def of_release_3(cls, question: Question, data: Data, bias_ratio: Tensor) -> Adjusted:
        """It allowed for a share of the distance from the answer with constants for regressions."""
        if not bias_ratio.any():
            return cls(data)

        def constants(wanted: dict[str, Regression]) -> dict[str, Predicted]:
            return {name: constant(each, data.weight) for name, each in wanted.items()}

        unadjusted = run_rounds(question, replace(data, draws=SECOND_DRAWS), constants)[0]
        return cls(data, unadjusted, bias_ratio, torch.ones_like(bias_ratio))

    def mapped(self, change: Callable[[Data], Data]) -> Adjusted:
        uncorrected = self.uncorrected and change(self.uncorrected)
        return self._replace(data=change(self.data), uncorrected=uncorrected)

    def _with_doubt(self, values: Tensor, correction: Tensor) -> Tensor:
        assert self.bias_sd is not None and self.inflation is not None
        normal = self.data.random(
            "bias", lambda rng: np.append(0, rng.standard_normal(self.data.draws))
        )
        flat = values.flatten(2)
        spread = (flat - flat[:, :1]) * (self.inflation - 1).view(-1, 1, 1)
        doubt = (self.bias_sd.unsqueeze(1) * normal).unsqueeze(2) * correction.flatten(2)
        return (flat + spread - doubt).view(values.shape)

    def draws(self, question: Question, at: Sequence[float] = ()) -> Drawn:
        """The question's statistics or, ``at`` some points, its curve."""

        def statistics(data: Data) -> dict[str, Tensor]:
            return {curve_name(at): question.curve(data, at)} if at else question.statistics(data)

        def combined(found: dict[str, Tensor]) -> dict[str, Tensor]:
            return found if at else question.combined(found)

        found = statistics(self.data)
        if self.uncorrected is None:
            return Drawn({name: _centred(each) for name, each in combined(found).items()}, {})
        plain = {name: each[:, :1] for name, each in statistics(self.uncorrected).items()}
        found = combined(
            {
                name: self._with_doubt(each, each[:, :1] - plain[name])
                for name, each in found.items()
            }
        )
        corrections = {name: found[name][:, :1] - each for name, each in combined(plain).items()}
        return Drawn({name: _centred(each) for name, each in found.items()}, corrections)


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
        """From the ``Drawn`` values of a batch of one on the host, at any points of a curve."""
        held = cls({}, {})
        for name, values in drawn.items():
            by_chain = values[:, 1:].unflatten(1, (chains, -1)).numpy()
            averaged = question.averaged(data, name, at) if allows_for_few_events else []
            held.draws[name] = posterior(by_chain, data.sampling, data.arm, averaged=averaged).draws
            held.estimates[name] = values[:, None, 0].numpy()
        return held
