"""Treatment effects by doubly robust Bayesian regression synthesis."""

from torch_brs import learners
from torch_brs._support.checks import BRSWarning
from torch_brs.data.files.reading import read_table
from torch_brs.estimator import BRSDR
from torch_brs.result import load
from torch_brs.simulation.api import simulate
from torch_brs.supervised import BRSClassifier, BRSRegressor
from torch_brs.synthesis.api import synthesize
from torch_brs.synthesis.priors import Prior

__all__ = [
    "BRSDR",
    "BRSClassifier",
    "BRSRegressor",
    "BRSWarning",
    "Prior",
    "learners",
    "load",
    "read_table",
    "simulate",
    "synthesize",
]
