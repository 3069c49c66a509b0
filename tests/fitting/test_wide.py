"""No row helps to predict itself, however many the covariates."""

import numpy as np
import pytest
import torch

from tests.helpers import batch_of, light, z_score
from torch_brs import BRSDR, BRSWarning, learners
from torch_brs.learners import roles
from torch_brs.synthesis.anchor import Anchor


def wide(rows, features, seed):
    """The effect is 2, and the noise's variance 1."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features))
    z = rng.logistic(size=rows) < X[:, 0]
    noise = rng.normal(size=rows)
    return X, 2 * X[:, 0] + 2 * z + noise, z, noise


@pytest.mark.parametrize("role", ["outcome", "propensity"])
def test_a_rows_process_prediction_ignores_its_own_response(role):
    X, y, z, _ = wide(80, 40, 0)
    process = learners.GaussianProcess(steps=10)
    batch = batch_of((X, y, z))
    task = roles.make_task(batch, "response", torch.ones(1, 2, 80, dtype=bool), True, "")
    task.train[0, 0, :20] = task.train[0, 1, 20:40] = False
    task = roles._yes_or_no(task, batch.z) if role == "propensity" else task
    first = process.fit(task).predict(task.x, ~task.train)[0][0]
    task.y[0, :20] = task.y[0, :20].flip(0)
    second = process.fit(task).predict(task.x, ~task.train)[0][0]
    torch.testing.assert_close(first[0, :20], second[0, :20])
    assert (first[1, 20:40] - second[1, 20:40]).abs().max() > 0.01


@pytest.mark.thorough
def test_no_learners_loss_is_below_the_noise_and_the_interval_is_as_long_as_it_must_be():
    excess, sds = [], []
    for seed in range(4):
        X, y, z, noise = wide(100, 150, seed)
        fit = BRSDR(chains=1, seed=seed).fit(X, y, z)
        loss = fit.learner_table().loss
        excess.append(z.mean() * loss["treated"] + (1 - z.mean()) * loss["control"] - noise.var())
        sds.append(fit.effect().sd)
        assert abs(fit.effect().mean - 2) < 3 * sds[-1]
    assert z_score(excess).min() > -2 and min(sds) > 0.18 and np.mean(sds) < 0.45


def test_the_anchors_own_pull_is_what_a_refit_without_the_row_takes_away():
    """The refit's ridge differs a little, as it follows the best learner's error."""
    rng = np.random.default_rng(0)
    mean = torch.tensor(rng.normal(size=(1, 40, 3)))
    y = mean[..., 0] + torch.tensor(rng.normal(size=(1, 40)))
    whole = Anchor.fit(y, mean, torch.ones_like(y))
    blend = whole.blend(mean)[..., 0]
    refits = Anchor.fit(y.expand(40, -1), mean.expand(40, -1, -1), 1 - torch.eye(40).double())
    pull = blend[0] - refits.blend(mean.expand(40, -1, -1))[..., 0].diagonal()
    assert (whole.own_pull(y - blend, None)[0] - pull).std() < 0.1 * pull.std()


def test_learners_that_fit_the_noise_in_sample_bring_a_warning():
    with pytest.warns(BRSWarning, match="fitted in sample.*folds=5"):
        light(folds=1).fit(*wide(100, 20, 0)[:3])
    assert not any(
        "in sample" in note for note in light(folds=1).fit(*wide(400, 3, 0)[:3]).warnings_
    )
