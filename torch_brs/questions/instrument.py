"""The local average treatment effect (LATE), for a yes/no instrument and treatment.

The instrument forms the arms. With ψ_a(v) the doubly robust score of v's mean in arm a,

    LATE = mean(ψ₁(outcome) − ψ₀(outcome)) / mean(ψ₁(treatment) − ψ₀(treatment)).

That is the effect on the compliers (Imbens and Angrist, 1994), and the score is Tan's (2006).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import listing
from torch_brs._support.constants import NEGATIVE_SHARE_Z, WEAK_F
from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs.data.arms import Assigned
from torch_brs.effects.effect import Effect
from torch_brs.questions import Data, Fitted, Mean, Means, Nuisance, Question, Ratio, Score, aipw


class Instrument(Question):
    meanings: ClassVar = {  # type: ignore[misc]
        "late": "local average effect on the compliers",
        "itt": "effect of the offer (intention to treat)",
        "compliance": "share of compliers",
    }
    assumptions = (
        "the covariates include every common cause of the instrument and the outcome or the "
        "treatment, if the instrument acts on the outcome only through the treatment, and if it "
        "turns nobody away from the treatment"
    )
    assigned = Assigned("instrument", ("unoffered", "offered"))
    binary: ClassVar = {"treatment": "treated"}

    def nuisances(self) -> dict[str, Nuisance]:
        return super().nuisances() | {"treatment": Mean("treatment")}

    def scores(self, data: Data, fitted: Fitted) -> dict[str, Score]:
        return {column: aipw(data, fitted, column) for column in ("outcome", "treatment")}

    def estimands(self, means: Means) -> dict[str, np.ndarray | Ratio]:
        itt = means["outcome"][..., 1] - means["outcome"][..., 0]
        compliance = means["treatment"][..., 1] - means["treatment"][..., 0]
        return {"late": Ratio(itt, compliance), "itt": itt, "compliance": compliance}

    def warnings(self, effects: Mapping[str, Effect]) -> list[Note]:
        compliance = effects["compliance"]
        notes = []
        if compliance.mean**2 < WEAK_F * compliance.sd**2:
            text = (
                f"The instrument is weak: it changes the share treated by {compliance.mean:.3f} "
                f"(SD {compliance.sd:.3f}), and the first-stage F is "
                f"{(compliance.mean / compliance.sd) ** 2:.1f}, below {WEAK_F:.0f}. The local "
                "effect's mean and SD say little. Report the Anderson–Rubin set, "
                "anderson_rubin(), which its interval spans and which may be unbounded."
            )
            notes.append(Note("weak_instrument", GRAVE, text))
        if compliance.interval()[1] < 0:
            text = (
                "The offer lowers the share treated, so 'compliance' is negative and 'itt' is the "
                "effect of discouragement. The local effect is the same either way. To turn them "
                "round, name the instrument's other label with offered=... (--offered)."
            )
            notes.append(Note("offer_discourages", CAUTION, text))
        return notes

    def contradictions(self, data: Data, fitted: Fitted, features: pd.DataFrame) -> list[Note]:
        """Without defiers, no kind of row is a negative share of the compliers."""
        complies = aipw(data, fitted, "treatment").numerator.diff(dim=1)[:, 0]
        is_yes_or_no = features.isin((0, 1)).all()
        yes = torch.tensor(features.loc[:, is_yes_or_no].to_numpy(float).T)
        terms = torch.cat([yes, 1 - yes]) * complies * data.mean(complies).sign()
        share = data.weight / data.weight.sum()
        z = data.mean(terms) / data.variance_of_sum(share * (terms - data.mean(terms))).sqrt()
        names = np.tile(features.columns[is_yes_or_no], 2)[z.flatten().numpy() < -NEGATIVE_SHARE_Z]
        text = (
            f"At a value of {listing(names.tolist(), 5)} the offer seems to turn rows away from "
            "the treatment, which makes them a negative share of the compliers. Among many "
            "covariates that may be chance. If it is real, the local effect is no average of "
            "effects: see compliers(), and leave those rows out."
        )
        return [Note("defiers", CAUTION, text)] if len(names) else []
