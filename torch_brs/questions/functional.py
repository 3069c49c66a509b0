"""The mean of any linear functional m of the regression μ (Chernozhukov, Newey and Singh, 2022).

    ψ = m(W, μ) + α(W)·(y − μ(W)),

where α is the Riesz representer of m. Its mean is right if μ is, or if α is. A row without an
outcome counts in m alone, and α then makes up for it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.checks import listing
from torch_brs._support.constants import BEYOND_SHARE, POOR_SHARE
from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs.data.limits import FEW_UNITS, MIN_ARM
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.question import BiasTerms
from torch_brs.questions import (
    Data,
    Fitted,
    Learning,
    Means,
    Question,
    Regression,
    Representer,
    Riesz,
    Score,
)
from torch_brs.questions.changed_columns import Changed


@dataclass(frozen=True)
class Functionals(Question):
    """Its data have "outcome", "has outcome", and the arrays of ``data.functional_terms``."""

    meanings: dict[str, str] = field()
    features: list[str]
    sources: list[str]
    kinds: list[str]  #: of each feature, as in ``Changed``
    is_binary: bool  #: the outcome
    lacks_outcomes: bool

    assumptions = (
        "the covariates include every common cause of the outcome and the columns that the "
        "functional changes"
    )

    def strata(self, data: Data) -> Tensor:
        first = data["points"][:, 0, 0]
        return 2 * data["has outcome"] + (first > data.mean(first))

    def learn(self, data: Data) -> Learning:
        points, has_outcome = data["points"], data["has outcome"]
        mask = has_outcome if self.lacks_outcomes else None
        changed = [
            Changed(data, self.features, self.sources, *each) for each in enumerate(self.kinds)
        ]
        at = [dict(zip(self.features, each.unbind(1))) for each in points.unbind(1)]
        y = data["outcome"] > 0 if self.is_binary else data["outcome"]
        wanted = {
            "outcome": Regression(y, mask=mask, features=at[0], at=at, needs_covariates=False)
        }
        wanted |= {each.title: each.regression(mask) for each in changed}
        if self.lacks_outcomes:
            wanted["observation"] = Regression(has_outcome, "observation", may_be_constant=True)
        learned = yield wanted

        found = [each.terms(learned[each.title].values) for each in changed]
        terms = torch.cat([each.terms for each in found], 3)
        is_beyond = torch.stack([each.is_beyond for each in found]).any(0)
        if self.lacks_outcomes:
            observation = learned["observation"].values
            inverse = 1 / observation.maximum(data.clip * data.mean(has_outcome))[:, None, :, None]
            terms = torch.cat([terms, terms * inverse, inverse.expand_as(terms[..., :1])], 3)
            is_beyond |= (observation < data.clip * data.mean(has_outcome)).unsqueeze(1)
        representer = yield {"alpha": Riesz(data["coefficient"], terms, has_outcome)}
        columns = {"mu": learned["outcome"].values, "alpha": representer["alpha"].values}
        return data.with_(columns | {"is beyond": is_beyond})

    def _of(self, data: Data, values: Tensor) -> Tensor:
        """Each functional of some ``values`` (replicate, functional or 1, point, row)."""
        return (data["coefficient"] * values).sum(2)

    def _alpha(self, data: Data) -> Tensor:
        return data["alpha"][:, :, 0] * data["has outcome"].unsqueeze(1)

    def _residual(self, data: Data) -> Tensor:
        return (data["outcome"] - data["mu"][:, 0]) * data["has outcome"]

    def scores(self, data: Data, fitted: Fitted) -> dict[str, Score]:
        plug_in = data["offset"] + self._of(data, data["mu"].unsqueeze(1))
        scores = plug_in + self._alpha(data) * self._residual(data).unsqueeze(1)
        parts = zip(self.meanings, scores.unbind(1), data["among"].unbind(1))
        return {f"mean of {name}": Score.of(score, over=among) for name, score, among in parts}

    def estimands(self, means: Means) -> dict[str, np.ndarray]:
        return {name: means[f"mean of {name}"][..., 0] for name in self.meanings}

    def require(self, data: Data) -> None:
        if data.size(data["among"] > 0).min() < MIN_ARM or data.size(data["has outcome"]) < MIN_ARM:
            raise Undefined(
                f"It has fewer than {MIN_ARM} {data.unit} to average, or with outcomes."
            )

    def planned(self, data: Data) -> Functionals:
        self.require(data)
        return self

    def representers(self, data: Data, estimand: Any) -> list[Representer]:
        number = list(self.meanings).index(estimand)
        share = data.mean(data["among"])[:, number]
        alpha, functional = self._alpha(data)[:, number], self._of(data, data["alpha"])[:, number]
        residual = self._residual(data).where(data["has outcome"], torch.nan)
        given = data["points"][0, 0]
        return [
            Representer(alpha / share, residual, data["mu"][:, 0], given, functional / share**2)
        ]

    def bias_terms(self, data: Data) -> list[BiasTerms]:
        """The functional itself moves with an error in μ, and α takes that back but for this."""
        alpha, share = self._alpha(data)[:, 0], data.mean(data["among"])[:, 0]
        imbalance = (alpha - data["coefficient"][:, 0].sum(1)) / share
        return [BiasTerms(imbalance, self._residual(data) / data.mean(data["has outcome"]))]

    def balancing_weights(self, data: Data) -> Tensor | None:
        """If the first functional is a contrast, α's two signs weigh the covariates alike."""
        coefficient, alpha = data["coefficient"][0, 0], self._alpha(data)[:, 0]
        sides = torch.cat([-alpha, alpha]).clamp_min(0)
        is_a_contrast = coefficient.sum(0).abs().max() <= 1e-9 * coefficient.abs().max()
        return sides if is_a_contrast and sides.any(1).all() else None

    def fitted_values(self, data: Data) -> dict[str, Tensor]:
        alphas = self._alpha(data) / data.mean(data["among"])
        names = [f"alpha[{name}]" if len(self.meanings) > 1 else "alpha" for name in self.meanings]
        return {"mu": data["mu"][0, 0]} | dict(zip(names, alphas[0]))

    def _doubts(self, data: Data, number: int, name: str) -> Iterator[Note]:
        is_beyond = (data["is beyond"] & (data["coefficient"][:, number] != 0)).any(1)
        if (share := data.mean(is_beyond, data["among"][:, number]).item()) > BEYOND_SHARE:
            moves = (data["points"] != data["points"][:, :1])[0]
            moves &= (data["coefficient"][0, number] != 0).unsqueeze(1)
            changed = dict.fromkeys(compress(self.sources, moves.any(2).any(0).tolist()))
            text = (
                f"The functional {name!r} reaches beyond the data: for {share:.0%} of the rows it "
                f"asks about a value of {listing(changed or self.sources)} that no row like "
                "them has. There the estimate leans on extrapolation. Ask for a smaller change, or "
                "leave those rows as they are."
            )
            yield Note("beyond_the_data", GRAVE if share > POOR_SHARE else CAUTION, text)
        if (
            size := round(data.effective_size(self._alpha(data)[:, number].abs()).item())
        ) < FEW_UNITS:
            text = (
                f"The estimate of {name!r} rests on an effective sample size of only {size} "
                f"{data.unit}, so its interval may be too narrow. Treat it as a rough guide."
            )
            yield Note("small_arm", CAUTION, text)

    def checks(self, data: Data, means: Means) -> list[Note]:
        return [note for each in enumerate(self.meanings) for note in self._doubts(data, *each)]
