"""The scores alone: a question is handed true or wrong nuisances, and nothing is learned."""

from functools import cache

import numpy as np
import pytest
import torch

from tests.questions.curves import CASES
from torch_brs._support.devices import CPU
from torch_brs._support.streams import Stream
from torch_brs.effects.question import Predicted
from torch_brs.fitting.analysis import data_of

BOTH = torch.tensor([0, 1])[None, :, None]


def _did(name, regression, a, question):
    if name.startswith("cohort"):
        return (0.8 * a).sigmoid()
    first, period = question.cells[int(name.split()[1])]
    return a * (period - first + 1)


def _survival(name, regression, a, question):
    if name == "propensity":
        return (0.8 * a).sigmoid()
    rate = (0.8 * a).exp() / (1 + BOTH) if name == "hazard" else (0.7 * a).exp() + 0 * BOTH
    return -torch.expm1(-0.1 * rate).repeat_interleave(len(regression.at) // 2, 1)


def _dose(name, regression, a, question):
    if name == "outcome":
        return torch.stack([each["dose"] + 2 * a for each in regression.at], 1)
    return 0.5 * a if name == "dose" else torch.full_like(a, 0.7)


def _quantile(name, regression, a, question):
    if name == "propensity":
        return (0.8 * a).sigmoid()
    if name == "normal score":
        return (a + BOTH - 0.5) / 1.6
    return torch.special.ndtr((1.8 if name == "below 0.9" else 0) - a).expand(1, 2, -1)


TRUE = {"did": _did, "survival": _survival, "dose": _dose, "quantile": _quantile}


@cache
def _observed(name):
    case = CASES[name]
    rows = case.table(10_000)
    estimator = case.estimator(chains=1, draws=200)
    given = estimator._by_name(rows, "y", "z", **case.arguments)
    (analysis,) = estimator._analyses(Stream(0), given)
    return analysis, torch.tensor(analysis.study.frame.a.to_numpy())[None]


def error(name, right):
    """Of the main estimate, in its SDs. The regressions that are not ``right`` ignore x."""
    analysis, a = _observed(name)
    question = analysis.recipe.question
    rounds = question.learn(data_of([analysis], CPU))
    predicted = None
    with pytest.raises(StopIteration) as finished:
        while True:
            predicted = {
                key: Predicted(
                    TRUE[name](key, each, a * (_model(key) in right), question),
                    torch.tensor([True]),
                )
                for key, each in rounds.send(predicted).items()
            }
    statistics = question.combined(question.statistics(finished.value.value))
    means = {key: each[0].numpy() for key, each in statistics.items()}
    estimate, *draws = next(iter(question.estimands(means).values()))
    return abs(estimate - CASES[name].truth) / np.std(draws)


def _model(regression):
    weights = ("propensity", "cohort", "censoring", "dose")
    return "weights" if regression.startswith(weights) else "outcome"


@pytest.mark.parametrize("name", CASES)
def test_either_right_model_is_enough_and_one_is_needed(name):
    for right in (["outcome", "weights"], ["outcome"], ["weights"]):
        assert error(name, right) < 3.5, right
    assert error(name, []) > 10
