"""The synthesis can be studied: each row's weights, and each nuisance's own prior."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import campaign, confounded, light
from tests.questions.curves import CASES
from torch_brs import BRSDR, Prior, load, synthesize
from torch_brs.learners import Predictions
from torch_brs.synthesis import driver

FIXED = Prior(field_variance=1e-10, weight_variance=0)


def test_with_fixed_variances_they_are_the_dense_gaussian_posteriors():
    """With all earlier rows as neighbours, the NNGP is the full process."""
    rng = np.random.default_rng(0)
    rows, variance, noise = 30, 0.5, 0.25
    x, a, y = np.linspace(0, 1, rows)[:, None], rng.normal(size=(rows, 1)), rng.normal(size=rows)
    prior = Prior(variance, noise, (0.3,), relative_ranges=False, weight_variance=0)
    settings = {"neighbors": rows - 1, "warmup": 200, "draws": 2000, "standardize": False}
    found = synthesize(x, y, a, 0 * a, prior=prior, seed=0, **settings)

    covariance = np.kron(np.eye(2), variance * np.exp(-np.abs(x - x.T) / 0.3))
    design = np.hstack([np.eye(rows), np.diag(a[:, 0])])
    posterior = np.linalg.inv(np.linalg.inv(covariance) + design.T @ design / noise)
    mean = (posterior @ design.T @ (y - a[:, 0]) / noise).reshape(2, rows).T + [0, 1]
    sd = np.sqrt(np.diag(posterior)).reshape(2, rows).T
    snapshots = 4 * driver.snapshot_count(rows, 4)  # which are far apart, and so independent
    assert np.abs((found.row_weight.numpy() - mean) / sd).max() < 4 / np.sqrt(snapshots)
    assert np.abs(found.row_weight_sd.numpy() / sd - 1).max() < 4 / np.sqrt(2 * snapshots)


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_each_learner_gets_its_weight_where_it_is_right():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, 600)}, index=range(1000, 1600))
    left, right = rng.normal(size=(2, 600))
    y, z = np.where(X.x < 0, left, right) + 0.1 * rng.normal(size=600), rng.random(600) < 0.5
    chosen = {
        k: Predictions(np.tile(v, (2, 1)).T) for k, v in {"left": left, "right": right}.items()
    }
    fit = light(outcome_learners=chosen, prior={"outcome": Prior()}).fit(X, y, z)
    weights = fit.weights()
    assert weights.index.equals(X.index) and weights["propensity", "GLM", "sd"].gt(0).all()
    own = weights["treated", "left"]
    assert own["mean"][X.x < -0.2].mean() > 0.9 and own["mean"][X.x > 0.2].abs().mean() < 0.1
    assert (abs(own["mean"] - (X.x < 0)) < 3 * own.sd).mean() > 0.95 and own.sd.median() < 0.3
    assert np.average(own["mean"][z]) == pytest.approx(
        fit.learner_table().weight["treated", "left"]
    )


def test_an_anchored_synthesis_sds_are_those_of_draws_of_its_weights(fitted):
    fit = fitted._fit
    fields, points = fit.fields["outcome"], fit.points.expand(2, -1, -1)[:, :20] + 0.01
    ((_, beta, spread),) = fields.weights_at(points)
    normal = torch.randn(50, *beta.shape, generator=torch.Generator().manual_seed(0))
    draws = (beta + spread.sqrt() * normal).permute(1, 2, 0, 3, 4).flatten(2, 3)
    expected = fields.anchor.plain_weights(draws.flatten(1, 2)).view_as(draws).std(2)
    ratio = fields.weight_moments(points)[1].sqrt() / expected
    assert (ratio - 1).abs().max() < 4 / np.sqrt(2 * draws.shape[2])


def test_several_arms_repeats_and_subsets_have_them_and_they_are_saved(tmp_path):
    fit = light(repeats=2, subset=100, draws=20).fit(*campaign(300), control="none")
    weights = fit.weights()
    assert set(weights.xs("sd", axis=1, level=2)) == set(fit.learner_table().index)
    assert weights.notna().all(axis=None)
    fit.save(tmp_path / "fit.brs")
    pd.testing.assert_frame_equal(load(tmp_path / "fit.brs").weights(), weights)
    with pytest.raises(ValueError, match="experiment has no synthesis"):
        BRSDR(draws=20).fit(None, *confounded(100)[1:], propensity=0.5).weights()


@pytest.mark.parametrize("nuisance", ["outcome", "propensity"])
def test_a_nuisances_own_prior_leaves_the_others_as_they_were(nuisance, data):
    usual = light(draws=20).fit(*data).weights()
    found = light(draws=20, prior={nuisance: FIXED}).fit(*data).weights()
    own, other = ("treated", "propensity") if nuisance == "outcome" else ("propensity", "treated")
    pd.testing.assert_frame_equal(found[other], usual[other])
    learners = len(found[own].columns) / 2
    np.testing.assert_allclose(found[own, "GLM", "mean"], 1 / learners, atol=1e-3)


def test_a_curves_nuisance_takes_its_own_prior_and_a_wrong_key_is_refused(data):
    case = CASES["quantile"]
    weight = case.fit(case.table(200), {"prior": {"propensity": FIXED}}).learner_table().weight
    is_fixed = (weight - 1).abs() < 1e-3
    assert is_fixed["propensity"].all() and not is_fixed["normal score"].any()
    with pytest.raises(ValueError, match="A key of prior.*Did you mean 'outcome'"):
        light(prior={"outcomes": FIXED}).fit(*data)
    with pytest.raises(ValueError, match="prior must be a Prior"):
        light(prior={"outcome": 1}).fit(*data)
