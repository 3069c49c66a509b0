"""The slope of an outcome in a treatment, from any instruments (Chernozhukov et al., 2018).

With ỹ and ã the residuals of the outcome and the treatment given the covariates, and h a function
of the instruments that has a mean of 0 given them,

    slope = mean(h·ỹ) / mean(h·ã).

h is the regression of ã on the instruments' own residuals, and on those of linear splines in them
if the first stage clearly bends. With several, no row helps to choose its own h, as in jackknife IV
(Angrist, Imbens and Krueger, 1999), since many weak ones would otherwise bias the slope.

A first stage from the learners would not do. Its own mean given the covariates would have to be
learned from other rows' predictions, which hold this row's treatment, and so bias the slope.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.constants import WEAK_F
from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs.data.arms import Assigned
from torch_brs.data.limits import FEW_UNITS
from torch_brs.effects.anderson_rubin import anderson_rubin_set
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.question import BiasTerms
from torch_brs.questions import Data, Learning, Means, Question, Ratio, Regression, Representer
from torch_brs.questions.centring import centred
from torch_brs.questions.first_stage import adds, first_slope, projection
from torch_brs.questions.ranks import weighted_quantile

#: Beyond so many instruments, their regressions get the quick learners, and none is bent.
FEW_INSTRUMENTS = 3
#: The quantiles at which a first stage may bend.
KNOTS = 1 / 3, 2 / 3


@dataclass(frozen=True)
class LinearInstrument(Question):
    """Its data have the columns "outcome", "treatment" and "instruments" (instrument, row)."""

    instruments: list[str]
    yes_or_no: list[bool]  #: whether the outcome is, the treatment, and each instrument

    meanings: ClassVar = {"slope": "effect of one more unit of the treatment"}  # type: ignore[misc]
    assumptions = (
        "the covariates include every common cause of the instruments and the outcome, and if the "
        "instruments act on the outcome only through the treatment"
    )
    assigned = Assigned("instrument", ("lower", "higher"))

    def _hinges(self, data: Data) -> dict[str, Tensor]:
        hinges: dict[str, Tensor] = {}
        for name, values, is_yes_or_no in zip(
            self.instruments, data["instruments"].unbind(1), self.yes_or_no[2:]
        ):
            if len(self.instruments) <= FEW_INSTRUMENTS and not is_yes_or_no:
                knots = weighted_quantile(values, data.weight, KNOTS).split(1, 1)
                hinges |= {
                    f"hinge {k} of {name}": (values - at).relu() for k, at in enumerate(knots)
                }
        return hinges

    def learn(self, data: Data) -> Learning:
        columns = [data["outcome"], data["treatment"], *data["instruments"].unbind(1)]
        y, a, *own = (each > 0 if is_so else each for each, is_so in zip(columns, self.yes_or_no))
        if self.yes_or_no[2:] == [True]:
            own = [data["treated"]]  # whose propensity may be known
        first = Regression(y, "propensity", title="first outcome", refines=True)
        wanted = {"first outcome": first, "treatment": Regression(a, "propensity")}
        for name, each in zip(self.instruments, own):
            wanted[f"instrument {name}"] = Regression(
                each, "propensity", refines=len(own) > FEW_INSTRUMENTS
            )
        hinges = self._hinges(data)
        learned = yield wanted | {
            k: Regression(each, "propensity", title="hinge", refines=True)
            for k, each in hinges.items()
        }

        expected = torch.stack([learned[name].values for name in wanted], 1)
        residuals = [centred(data, k - mean) for k, mean in zip(columns, expected.unbind(1))]
        treatment, basis = residuals[1], torch.stack(residuals[2:], 1)
        if hinges:
            bends = [centred(data, each - learned[name].values) for name, each in hinges.items()]
            more = torch.stack([each - projection(data, basis, each) for each in bends], 1)
            basis = torch.cat(
                [basis, more * adds(data, more, treatment - projection(data, basis, treatment))],
                1,
            )
        are_several = (basis.any(2).sum(1) > 1).view(-1, 1, 1)
        h = projection(data, basis, treatment, are_several)

        # Only the error in the regression of y − slope·a biases the slope, so that is learned.
        slope = first_slope(data, h, residuals[0], treatment)
        left = yield {"outcome": Regression(data["outcome"] - slope * data["treatment"])}
        outcome = left["outcome"].values + slope * expected[:, 1]
        expected = torch.cat([outcome.unsqueeze(1), expected[:, 1:]], 1)
        return data.with_({"expected": expected, "basis": basis, "h": h})

    def _residuals(self, data: Data) -> list[Tensor]:
        pairs = zip((data["outcome"], data["treatment"]), data["expected"].unbind(1))
        return [centred(data, values - expected) for values, expected in pairs]

    def statistics(self, data: Data) -> dict[str, Tensor]:
        """The means of ỹ and of ã, times h and times each function of the basis."""
        factors = [centred(data, each) for each in (data["h"], *data["basis"].unbind(1))]
        terms = (torch.stack(factors, 1) * each.unsqueeze(1) for each in self._residuals(data))
        means = data.posterior_means(terms).unflatten(2, (2, -1))
        return {"slope": means[..., 0], "moments": means[..., 1:]}

    def estimands(self, means: Means) -> dict[str, Ratio]:
        return {"slope": Ratio(means["slope"][..., 0], means["slope"][..., 1])}

    def require(self, data: Data) -> None:
        varies = [
            each.amax(-1) > each.amin(-1) for each in (data["treatment"], data["instruments"])
        ]
        if not all(each.any() for each in varies):
            raise Undefined("Its treatment or its instruments do not vary.")

    def planned(self, data: Data) -> LinearInstrument:
        self.require(data)
        if data.size(data.weight > 0) <= 2 * len(self.instruments) + 2:
            raise ValueError(f"There are too few {data.unit} for so many instruments. Use fewer.")
        return self

    def representers(self, data: Data, estimand: Any) -> list[Representer]:
        outcome, treatment = self._residuals(data)
        alpha = data["h"] / data.mean(data["h"] * treatment)
        slope = data.mean(alpha * outcome)
        fitted = data["expected"][:, 0] - slope * data["expected"][:, 1]
        return [Representer(alpha, outcome - slope * treatment, fitted, data["instruments"][0])]

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        return [BiasTerms(*each[:2]) for each in self.representers(data, "slope")]

    def balancing_weights(self, data: Data) -> Tensor:
        return torch.cat([-data["h"], data["h"]]).clamp_min(0)

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        names = "outcome", "treatment", *(f"instrument[{name}]" for name in self.instruments)
        return dict(zip(names, data["expected"][0])) | {"h": data["h"][0]}

    @staticmethod
    def first_stage_f(means: Mapping[str, np.ndarray]) -> float:
        """The squared t of the denominator, or 0 if the instruments predict nothing."""
        denominator = means["slope"][..., 1]
        return float((max(denominator.mean(), 0) / denominator.std()) ** 2)

    def checks(self, data: Data, means: Means) -> list[Note]:
        notes = []
        if (f := self.first_stage_f(means)) < WEAK_F:
            text = (
                f"The instruments are weak: the first-stage F is {f:.1f}, below {WEAK_F:.0f}. The "
                "slope's mean and SD say little. Report the Anderson–Rubin set, anderson_rubin(), "
                "which may be unbounded."
            )
            notes.append(Note("weak_instrument", GRAVE, text))
        if not anderson_rubin_set(means["moments"], 0.99):
            text = (
                "No one slope fits all the instruments. Either one of them is not valid, or the "
                "effect differs between the rows that they move, and the slope is then an average "
                "of those. Fit each instrument alone to compare them."
            )
            notes.append(Note("instruments_disagree", CAUTION, text))
        if (size := round(data.effective_size(data["h"].abs()).item())) < FEW_UNITS:
            text = (
                f"The slope rests on an effective sample size of only {size} {data.unit}, so its "
                "interval may be too narrow. Treat it as a rough guide, or collect more."
            )
            notes.append(Note("small_arm", CAUTION, text))
        return notes
