"""A file for each question. These names are what a new one is written with."""

from torch_brs.effects.data import Data
from torch_brs.effects.question import (
    Fitted,
    Learning,
    Mean,
    Means,
    Nuisance,
    Question,
    Ratio,
    Regression,
    Representer,
    Riesz,
    aipw,
)
from torch_brs.effects.scores import Score

__all__ = [
    "Data",
    "Fitted",
    "Learning",
    "Mean",
    "Means",
    "Nuisance",
    "Question",
    "Ratio",
    "Regression",
    "Representer",
    "Riesz",
    "Score",
    "aipw",
]
