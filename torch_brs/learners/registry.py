"""The default learners, and the user's list of learners checked and named."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import nn

from brs_kernels.layout import MAX_LEARNERS
from torch_brs._support.checks import whole_number
from torch_brs.learners.adapters.estimator import Sklearn
from torch_brs.learners.adapters.pygam import PyGAM
from torch_brs.learners.boosting.learner import Boosting
from torch_brs.learners.fast_mlp.learner import FastMLP
from torch_brs.learners.gp.learner import GaussianProcess
from torch_brs.learners.linear import GLM
from torch_brs.learners.neural.mlp import MLP, Dragonnet
from torch_brs.learners.neural.module import TorchModule
from torch_brs.learners.protocol import Learner, Need

#: Beyond this many features the linear learner selects among them, unless each has ample rows.
MANY_FEATURES = 20
AMPLE_ROWS = 200
#: From so many rows on a network pays, and up to so many a Gaussian process does.
NETWORK_ROWS = 400
PROCESS_ROWS = 2000
#: The names of the learners' fixed averages, which stand beside theirs among the comparators.
AVERAGES = ("SA", "SIC", "BMA")
#: In an experiment, that of the arms' own means.
UNADJUSTED = "unadjusted"


def _when(need: Need, learner: Learner) -> Learner:
    learner._need = need
    return learner


def _selects(rows: int, features: int) -> bool:
    return features > MANY_FEATURES and rows < AMPLE_ROWS * features


def quick_learners(role: str, rows: int, features: int, is_brief: bool = True) -> list[Learner]:
    """A rough and a linear learner."""
    trees = Boosting(resamples=0, splines=role == "outcome")
    trees._is_brief = is_brief
    penalty = "lasso" if _selects(rows, features) else "ridge"
    linear = GLM(penalty, compress_tails=role == "propensity")
    return [_when(Need.ALWAYS, trees), _when(Need.ALWAYS, linear)]


def _smooth_learners(role: str, rows: int, features: int) -> list[Learner]:
    """A Gaussian process for few rows, and a network for many.

    In between, an outcome with few covariates may get both.
    """
    if role != "outcome":
        if _selects(rows, features):  # so few yes/no answers cannot settle many scales
            return []
        if rows < NETWORK_ROWS:
            return [_when(Need.ALWAYS, GaussianProcess(steps=22, block=200))]
        return [_when(Need.STRUCTURE, FastMLP())]
    if rows < NETWORK_ROWS:
        return [_when(Need.ALWAYS, GaussianProcess())]
    network = _when(Need.ERROR, FastMLP())
    if rows <= PROCESS_ROWS and features <= MANY_FEATURES:
        return [_when(Need.PRECISION, GaussianProcess(inducing=250, block=200)), network]
    return [network]


def default_learners(role: str, rows: int, features: int) -> list[Learner]:
    return _smooth_learners(role, rows, features) + quick_learners(role, rows, features, False)


def neural_learners(role: str) -> list[Learner]:
    """Networks that differ in what the arms share."""
    return [Dragonnet(hidden=(32, 32, 32)), MLP()] if role == "outcome" else [MLP()]


def as_learner(candidate: Any) -> Learner:
    if isinstance(candidate, Learner):
        return candidate
    if isinstance(candidate, nn.Module):
        return TorchModule(candidate)
    if isinstance(candidate, type):
        raise ValueError(f"{candidate.__name__} is a class. Pass {candidate.__name__}() instead.")
    if type(candidate).__module__.startswith("pygam") and hasattr(candidate, "fit"):
        options = {name: getattr(candidate, name) for name in ("max_iter", "tol", "fit_intercept")}
        shared = {
            k: v for k, v in vars(candidate).items() if k in ("lam", "n_splines", "constraints")
        }
        return PyGAM(candidate.terms, options | shared)
    if hasattr(candidate, "fit") and hasattr(candidate, "predict"):
        return Sklearn(candidate)
    raise ValueError(
        f"{candidate!r} is not a learner. Pass one from torch_brs.learners, a scikit-learn "
        "estimator or a torch module."
    )


def named(option: str, learners: Any) -> dict[str, Learner]:
    """``learners`` is one learner, a list of them, or a mapping from names to them."""
    if isinstance(learners, Mapping):
        pairs = [(str(name), as_learner(each)) for name, each in learners.items()]
    else:
        listed = learners if isinstance(learners, list | tuple) else [learners]
        pairs = [(learner.name, learner) for learner in map(as_learner, listed)]
    whole_number(f"The number of {option}", len(pairs), 1, MAX_LEARNERS)
    return _uniquely_named(pairs)


def joined(learners: Mapping[str, Learner], more: list[Learner]) -> dict[str, Learner]:
    """With as many ``more`` as there is room for."""
    pairs = [*learners.items(), *((each.name, each) for each in more)]
    return _uniquely_named(pairs[:MAX_LEARNERS])


def _uniquely_named(pairs: list[tuple[str, Learner]]) -> dict[str, Learner]:
    result: dict[str, Learner] = {}
    for name, learner in pairs:
        unique = name
        count = 1
        while unique in result or unique in (*AVERAGES, UNADJUSTED, "BRS", "intercept"):
            count += 1
            unique = f"{name} {count}"
        result[unique] = learner
    return result
