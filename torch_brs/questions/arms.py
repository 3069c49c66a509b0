"""A question about arms that learns in rounds: its inverse weights, and their checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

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
from torch_brs.data.batch import membership
from torch_brs.data.limits import MIN_ARM
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.question import Predicted
from torch_brs.questions import Data, Means, Question, Regression

#: The settings of the feature "treated".
BOTH_ARMS = ({"treated": 0}, {"treated": 1})


def arm_of(data: Data) -> Tensor:
    """Each row's, as a number."""
    return data["arm"] if "arm" in data else data["treated"].long()


def propensity_regression(data: Data, arms: int = 2) -> dict[str, Regression]:
    """Each of several arms is told from all the rest."""
    if arms == 2 or "known propensity" in data:
        return {"propensity": Regression(data["treated"], "propensity")}
    members = enumerate(membership(arm_of(data), arms).unbind(1))
    return {
        f"propensity {k}": Regression(each, "propensity", title="propensity") for k, each in members
    }


def learned_propensity(learned: Mapping[str, Predicted]) -> Tensor:
    """The column "propensity": of being treated or, (replicate, arm, row), of each of several."""
    if "propensity" in learned:
        return learned["propensity"].values
    by_arm = torch.stack(
        [k.values for name, k in learned.items() if name.startswith("propensity")], 1
    )
    return by_arm / by_arm.sum(1, True)


def propensities(data: Data) -> Tensor:
    """(replicate, arm, row)."""
    propensity = data["propensity"]
    return propensity if propensity.dim() == 3 else torch.stack([1 - propensity, propensity], 1)


def _is_clipped(data: Data) -> bool:
    return data.has_covariates and "known propensity" not in data


def inverse_weights(data: Data, among: int | None = None) -> Tensor:
    """(replicate, arm, row): [in the arm] / P(the arm | x), scaled to a mean of 1.

    For the population of the arm ``among``, they are multiplied by the probability of that.
    """
    probability = propensities(data)
    inside = membership(arm_of(data), probability.shape[1])
    weight = inside / probability.maximum((data.clip * _is_clipped(data)).clamp_min(1e-12)[:, None])
    if among is not None:
        weight = (weight * probability[:, among, None]).where(~inside[:, among, None], inside)
    return weight / data.mean(weight)


class OfArms(Question):
    """Its data have the columns "treated", of several "arm" too, and once learned "propensity"."""

    arms: Sequence[str] = TWO_ARMS  #: as messages name them
    among: int | None = None  #: the arm whose population is asked about, if not everyone's

    def require(self, data: Data) -> None:
        for arm, word in enumerate(self.arms):
            if (size := data.size(arm_of(data) == arm).item()) < MIN_ARM:
                raise Undefined(f"It has {size} {word} {data.unit}, and each arm needs {MIN_ARM}.")

    def balancing_weights(self, data: Data) -> Tensor:
        return inverse_weights(data, self.among)[0]

    def checks(self, data: Data, means: Means) -> list[Note]:
        if not _is_clipped(data):
            return []
        clip = data.clip.item()
        others = [arm for arm in range(len(self.arms)) if arm != self.among]
        rarest = propensities(data)[:, others].amin(1)
        inside = None if self.among is None else arm_of(data) == self.among
        shares = data.mean(membership(arm_of(data), len(self.arms)))
        edge = min(EXTREME_PROPENSITY * 2 / len(self.arms), RARE_ARM_SHARE * shares.min().item())
        edge = max(edge, min(clip, CLUSTERED_EDGE))
        notes = []
        if (share := data.mean(rarest < edge, inside).item()) > POOR_SHARE:
            text = (
                f"Poor overlap: {share:.0%} of the rows have a probability below {edge:.2g} of "
                "being in some arm, so the estimates lean on extrapolation. Restrict the sample to "
                "rows that could be in any arm."
            )
            notes.append(Note("poor_overlap", GRAVE, text))
        if clipped := data.people[rarest < clip].sum().item():
            text = (
                f"{clipped:,.0f} of {data.people.sum():,.0f} propensities lie within {clip:.2g} of "
                "0 or 1, and are clipped there when divided by. Refit with another clip to see if "
                "it matters."
            )
            notes.append(Note("propensities_clipped", MINOR, text))
        return notes
