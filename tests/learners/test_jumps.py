import numpy as np
import pytest
import torch

from torch_brs import BRSDR, learners
from torch_brs.learners import jumps

ROWS = 20_000


def _found(truths, blurred, features=3):
    """With a replicate for each truth."""
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.normal(size=(ROWS, features))).repeat(len(truths), 1, 1)
    noise = torch.tensor(rng.normal(0, 0.3, ROWS))
    y = torch.stack([truth(x[0]) + noise for truth in truths])
    weight = torch.ones_like(y)
    numeric = torch.arange(features)
    return x, jumps.find_jumps(lambda x, _: blurred(x), x, numeric, y, weight, blurred(x))


def _step(x):
    """Its jump is as often down as up, so no curve in one covariate shows it."""
    return 2 * (x[..., -1] > 0.3) * x[..., 0].sign()


def _ramp(x):
    return 2 * torch.sigmoid((x[..., -1] - 0.31) / 0.01) * x[..., 0].sign()


@pytest.mark.parametrize("features", [3, 80])
def test_a_jump_is_placed_between_the_rows_beside_it(features):
    x, found = _found([_step], _ramp, features)
    assert ((_ramp(x) - _step(x)).abs() > 0.5).sum() > 100
    assert ((_ramp(found(x)) - _step(x)).abs() > 0.5).sum() <= 1


def test_a_rise_that_is_truly_a_ramp_is_left_alone():
    assert _found([_ramp], _ramp)[1] is None


def test_a_replicate_gets_none_of_the_jumps_of_its_batch():
    x, together = _found([_ramp, _step], _ramp)
    _, alone = _found([_step], _ramp)
    assert torch.equal(together(x), torch.cat([x[:1], alone(x[1:])]))


@pytest.mark.thorough
def test_a_fit_is_sharper_at_a_threshold_that_lies_within_a_bin(monkeypatch):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(ROWS, 2))
    mean = 3.0 * (X[:, 0] > 0.128)
    z = rng.logistic(size=ROWS) < mean - 1.5
    y = mean + z + rng.normal(0, 0.5, ROWS)

    def squared_error():
        fit = BRSDR(
            outcome_learners=learners.Boosting(resamples=0),
            propensity_learners=learners.GLM(),
            chains=1,
            seed=0,
        ).fit(X, y, z)
        return np.mean((fit.nuisances().mu0 - mean) ** 2)

    sharpened = squared_error()
    monkeypatch.setattr(jumps, "LEAST_ROWS", 10 * ROWS)
    assert sharpened < 0.3 * squared_error()
