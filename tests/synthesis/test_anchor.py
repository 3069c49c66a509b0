"""The synthesis that is anchored at a stack."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

from tests.helpers import light
from torch_brs import Prior
from torch_brs.learners import Predictions
from torch_brs.synthesis.anchor import Anchor


@pytest.fixture(scope="module")
def anchored():
    rng = np.random.default_rng(0)
    y = 50 + 3 * rng.normal(size=40)
    mean = y[:, None] + rng.normal(size=(40, 3)) * [1, 2, 30]
    weight = rng.random(40)
    return y, mean, weight, Anchor.fit(*(torch.tensor(each)[None] for each in (y, mean, weight)))


def test_the_blend_is_a_ridge_regression_around_equal_weights(anchored):
    y, mean, weight, anchor = anchored
    least_loss = np.average((y[:, None] - mean) ** 2, 0, weight).min()
    ridge = Ridge(4 * least_loss).fit(mean, y - mean.mean(1), weight)
    blend = anchor.blend(torch.tensor(mean)[None]).flatten()
    np.testing.assert_allclose(blend, mean.mean(1) + ridge.predict(mean), atol=1e-4)


def test_the_reported_weights_are_those_that_the_learners_get(anchored):
    _, mean, _, anchor = anchored
    mean = torch.tensor(mean)[None]
    beta = torch.tensor(np.random.default_rng(1).normal(size=(1, 40, 4)))

    def eta(mean):
        departures = anchor.departures(mean, mean)[0]
        return anchor.blend(mean)[..., 0] + (beta[..., 1:] * departures).sum(-1)

    slopes = torch.stack([eta(mean + step) - eta(mean) for step in torch.eye(3)], -1)
    torch.testing.assert_close(anchor.plain_weights(beta)[..., 1:], slopes)
    assert anchor.leverage[0, 0, 0] == 1 and anchor.leverage[0, 0, 2] < 0.1


def errors(local, **options):
    """Of the synthesis and of the best constant blend, of two equally good learners."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 2))
    z = rng.integers(2, size=1000)
    truth = 5 * x[:, 1]
    sizes = [x[:, 0] > 0, x[:, 0] < 0] if local else [0.7, 0.7]
    guesses = [truth + size * rng.normal(size=1000) for size in sizes]
    learners = [Predictions(np.column_stack([each, each])) for each in guesses]
    y = truth + 0.3 * rng.normal(size=1000)
    fit = light(outcome_learners=learners, chains=4, draws=60, **options).fit(x, y, z)
    return [np.mean((each - truth) ** 2) for each in (fit.nuisances().mu0, np.mean(guesses, 0))]


def test_local_weights_beat_a_stack_where_they_can_and_match_it_elsewhere():
    synthesis, stack = errors(local=True)
    assert synthesis < 0.25 * stack
    assert synthesis < 0.8 * errors(local=True, prior=Prior())[0]
    synthesis, stack = errors(local=False)
    assert synthesis < 1.05 * stack
