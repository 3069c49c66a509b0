"""The question of the regressor and the classifier: one nuisance, and nothing to score."""

from __future__ import annotations

from torch_brs.questions import Mean, Nuisance, Question


class Prediction(Question):
    def nuisances(self) -> dict[str, Nuisance]:
        return {"outcome": Mean("outcome", by_arm=False)}
