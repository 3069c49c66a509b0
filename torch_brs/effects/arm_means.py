"""The question of ``BRSDR``: each arm's mean outcome, in some populations.

``estimands`` has the table of what is made of those means, for any two arms.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch_brs.effects.data import Data
from torch_brs.effects.estimands import EVERYONE, Population
from torch_brs.effects.question import Fitted, Question, aipw
from torch_brs.effects.scores import Score


@dataclass(frozen=True)
class ArmMeans(Question):
    populations: tuple[Population, ...] = (EVERYONE,)

    is_of_arm_means = True

    def scores(self, data: Data, fitted: Fitted) -> dict[str, Score]:
        return {each.name: aipw(data, fitted, "outcome", each) for each in self.populations}
