"""A question about two arms that learns in rounds: its inverse weights, and their checks."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_brs._support.constants import (
    CLUSTERED_EDGE,
    EXTREME_PROPENSITY,
    POOR_SHARE,
    RARE_ARM_SHARE,
)
from torch_brs._support.notes import GRAVE, MINOR, Note
from torch_brs.data.arms import TWO_ARMS
from torch_brs.data.limits import MIN_ARM
from torch_brs.effects.estimands import Undefined
from torch_brs.questions import Data, Means, Question, Regression

#: The settings of the feature "treated".
BOTH_ARMS = ({"treated": 0}, {"treated": 1})


def propensity_regression(data: Data) -> dict[str, Regression]:
    return {"propensity": Regression(data["treated"], "propensity")}


def _is_clipped(data: Data) -> bool:
    return data.has_covariates and "known propensity" not in data


def inverse_weights(data: Data) -> Tensor:
    """(replicate, arm, row): [in the arm] / P(the arm | x), scaled to a mean of 1."""
    inside = torch.stack([~data["treated"], data["treated"]], 1)
    probability = torch.stack([1 - data["propensity"], data["propensity"]], 1)
    weight = inside / probability.maximum((data.clip * _is_clipped(data)).clamp_min(1e-12)[:, None])
    return weight / data.mean(weight)


class TwoArms(Question):
    """Its data have the columns "treated" and, once that is learned, "propensity"."""

    def require(self, data: Data) -> None:
        for arm, word in enumerate(TWO_ARMS):
            if (size := data.size(data["treated"] == arm).item()) < MIN_ARM:
                raise Undefined(f"It has {size} {word} {data.unit}, and each arm needs {MIN_ARM}.")

    def balancing_weights(self, data: Data) -> Tensor:
        return inverse_weights(data)[0]

    def checks(self, data: Data, means: Means) -> list[Note]:
        if not _is_clipped(data):
            return []
        clip = data.clip.item()
        rarer = data["propensity"].minimum(1 - data["propensity"])
        treated = data.mean(data["treated"]).item()
        edge = min(EXTREME_PROPENSITY, RARE_ARM_SHARE * min(treated, 1 - treated))
        edge = max(edge, min(clip, CLUSTERED_EDGE))
        notes = []
        if (share := data.mean(rarer < edge).item()) > POOR_SHARE:
            text = (
                f"Poor overlap: {share:.0%} of the rows have a propensity below {edge:.2g} or "
                f"above {1 - edge:.2g}, so the estimates lean on extrapolation. Restrict the "
                "sample to rows that could be in either arm."
            )
            notes.append(Note("poor_overlap", GRAVE, text))
        if clipped := data.people[rarer < clip].sum().item():
            text = (
                f"{clipped:,.0f} of {data.people.sum():,.0f} propensities lie within {clip:.2g} of "
                "0 or 1, and are clipped there when divided by. Refit with another clip to see if "
                "it matters."
            )
            notes.append(Note("propensities_clipped", MINOR, text))
        return notes
