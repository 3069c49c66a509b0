"""Far-out rows, wild values and rare levels wreck no learner and no prediction."""

import numpy as np
import pytest
import torch

from tests.helpers import batch_of, confounded, crossfit_of, light
from torch_brs import BRSDR, BRSWarning, learners
from torch_brs.data.study import prepare
from torch_brs.learners.reliability import noise_discount
from torch_brs.learners.restraint import Restraint

SHORT = {"warmup": 100, "draws": 100, "seed": 0}
X, y, z = confounded(300)
ROW = X.index == 7
FAULTS = {
    "a slipped decimal": X.assign(b=X.b.mask(ROW, 1e5)),
    "one gap": X.assign(b=X.b.mask(ROW)),
    "a level with one row": X.assign(site=X.site.astype(str).mask(ROW, "moon")),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    "learner",
    [
        learners.GLM(),
        learners.GQM(),
        learners.GAM(),
        learners.GaussianProcess(steps=15, block=150),
        learners.MLP(max_steps=100),
    ],
    ids=lambda learner: learner.name,
)
def test_one_odd_cell_leaves_a_learners_predictions_near_the_outcomes(learner, fault):
    batch = batch_of((FAULTS[fault], y, z))
    crossfit = crossfit_of(learner, batch, "outcome", folds=3)
    assert crossfit.mean.abs().max() < 1.5 * batch.y.abs().max()
    assert crossfit.losses().max() < 0.3


def test_wild_values_are_named_and_ordinary_long_tails_are_not():
    assert "'b' has values far beyond" in prepare(FAULTS["a slipped decimal"], y, z).notes[0]
    assert "outcome has values far beyond" in prepare(X, y.mask(ROW, 1e5), z).notes[0]
    assert not prepare(X.assign(b=np.exp(1.2 * X.b)), np.exp(y / 3), z).notes


def test_a_wild_outcome_moves_no_prediction():
    clean, wild = (light().fit(X, each, z).predict(X) for each in (y, y.mask(ROW, 1e4)))
    assert np.sqrt(np.mean((wild - clean) ** 2)) < 0.3


def test_a_new_row_far_out_gets_a_tame_prediction_and_a_warning(fitted):
    with pytest.warns(BRSWarning, match="'b' has values far beyond"):
        assert 0 < fitted.predict(X[:1].assign(b=1e4)).item() < 10


@pytest.mark.thorough
def test_log_normal_covariates():
    """Least squares on the true terms is the yardstick for the SD."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.4, (600, 3))
    treated = rng.logistic(size=600) < 0.6 * np.log(x[:, 0]) - 0.8
    usual = np.sqrt(x[:, 0]) * (1 + 0.5 * np.sqrt(x[:, 1]))
    noise = usual * rng.gamma(2, 0.5, 600)
    fit = BRSDR(**SHORT).fit(x, 3 * usual + noise + treated, treated)
    least = (noise - usual).std() * (1 / treated.sum() + 1 / (~treated).sum()) ** 0.5
    assert abs(fit.effect().mean - 1) < 3 * fit.effect().sd < 3 * 1.5 * least
    assert np.quantile(np.abs(fit.predict(x) - 1), 0.99) < 3


@pytest.mark.thorough
def test_an_outcome_that_is_mostly_zeros():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((800, 4))
    treated, size = rng.logistic(size=800) < 0.6 * x[:, 0], np.exp(0.6 * x[:, 0])
    spent = (rng.random(800) < 0.2 + 0.1 * treated) * size * rng.lognormal(-0.7, 1.2, 800)
    predicted = BRSDR(**SHORT).fit(x, spent, treated).predict(x)
    assert np.sqrt(np.mean((predicted - 0.1 * size) ** 2)) < 0.25


def test_a_learner_that_strays_is_held_and_one_that_is_alone_in_being_right_is_not():
    rng = np.random.default_rng(0)
    truth = torch.tensor(rng.lognormal(size=(1, 500)))
    far = truth > truth.quantile(0.99)
    blunt, wild = truth.clamp_max(2), truth + 300 * far
    mean = torch.stack([truth, blunt, blunt, blunt, wild], -1).unsqueeze(1)
    held = Restraint.fit(mean, truth[None], torch.ones(1, 1, 500), "gaussian")(mean)[:, 0]
    torch.testing.assert_close(held[..., 0], truth)
    assert (held[..., 4] - truth).abs().max() < truth.max()


def test_normal_noise_is_not_discounted_and_noisy_rows_are():
    rng = np.random.default_rng(0)
    level, noise = torch.tensor(rng.standard_normal((2, 1, 20_000)))
    assert (noise_discount(level + noise, level, torch.ones_like(level)) == 1).all()
    discount = noise_discount(level + noise * (level / 2).exp(), level, torch.ones_like(level))
    slope = np.polyfit(level[0], discount[0].log(), 1)[0]
    assert slope == pytest.approx(-1, abs=4 * (2 / 20_000) ** 0.5)
