"""A file for each question. These names are what a new one is written with."""

from torch_brs.effects.question import Data, Fitted, Mean, Means, Nuisance, Question, Ratio, aipw
from torch_brs.effects.scores import Score

__all__ = ["Data", "Fitted", "Mean", "Means", "Nuisance", "Question", "Ratio", "Score", "aipw"]
