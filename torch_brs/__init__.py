"""Treatment effects by doubly robust Bayesian regression synthesis."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torch_brs._support.version import VERSION

if TYPE_CHECKING:
    from torch_brs import functionals as functionals
    from torch_brs import learners as learners
    from torch_brs._support.checks import BRSWarning as BRSWarning
    from torch_brs.checkup import check as check
    from torch_brs.data.files.reading import read_table as read_table
    from torch_brs.estimators.brsdr import BRSDR as BRSDR
    from torch_brs.estimators.did import BRSDiD as BRSDiD
    from torch_brs.estimators.dose import BRSDose as BRSDose
    from torch_brs.estimators.functional import BRSFunctional as BRSFunctional
    from torch_brs.estimators.instrument import BRSInstrument as BRSInstrument
    from torch_brs.estimators.quantile import BRSQuantile as BRSQuantile
    from torch_brs.estimators.result import load as load
    from torch_brs.estimators.supervised import BRSClassifier as BRSClassifier
    from torch_brs.estimators.supervised import BRSRegressor as BRSRegressor
    from torch_brs.estimators.survival import BRSSurvival as BRSSurvival
    from torch_brs.pooling import pool as pool
    from torch_brs.simulation.api import simulate as simulate
    from torch_brs.simulation.batched import batched as batched
    from torch_brs.simulation.planning import sample_size as sample_size
    from torch_brs.simulation.plasmodes import plasmode as plasmode
    from torch_brs.simulation.sample import Sample as Sample
    from torch_brs.synthesis.api import synthesize as synthesize
    from torch_brs.synthesis.priors import Prior as Prior
    from torch_brs.targeting.policy import Policy as Policy
    from torch_brs.targeting.scorer import Scorer as Scorer
    from torch_brs.targeting.scoring_files import predict_file as predict_file

#: Each name is imported at its first use, so that help and bad input need not wait for torch.
_HOMES = {
    "BRSDR": "estimators.brsdr",
    "BRSClassifier": "estimators.supervised",
    "BRSDiD": "estimators.did",
    "BRSDose": "estimators.dose",
    "BRSFunctional": "estimators.functional",
    "BRSInstrument": "estimators.instrument",
    "BRSQuantile": "estimators.quantile",
    "BRSRegressor": "estimators.supervised",
    "BRSSurvival": "estimators.survival",
    "BRSWarning": "_support.checks",
    "Policy": "targeting.policy",
    "Prior": "synthesis.priors",
    "Sample": "simulation.sample",
    "Scorer": "targeting.scorer",
    "batched": "simulation.batched",
    "check": "checkup",
    "load": "estimators.result",
    "plasmode": "simulation.plasmodes",
    "pool": "pooling",
    "predict_file": "targeting.scoring_files",
    "read_table": "data.files.reading",
    "sample_size": "simulation.planning",
    "simulate": "simulation.api",
    "synthesize": "synthesis.api",
}

__all__ = [*_HOMES, "functionals", "learners"]
__version__ = VERSION


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
