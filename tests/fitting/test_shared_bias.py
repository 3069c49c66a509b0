"""The correction for a bias that the learners share."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import expit
from torch.nn.functional import pad

from tests.helpers import batch_of, confounded, crossfit_of, light, wavy, z_score
from torch_brs import BRSDR, Prior, load
from torch_brs.fitting import shared_bias
from torch_brs.fitting.recipe import make_recipe
from torch_brs.learners import GLM, GQM, GaussianProcess, KnownPropensity, Predictions
from torch_brs.learners.crossfit import cross_fit, with_probes
from torch_brs.learners.folds import held_out


@pytest.fixture(scope="module")
def corrected():
    X, y, z = confounded(200)
    learners = [GLM("ridge"), GaussianProcess(steps=3)]
    return X, light(outcome_learners=learners, chains=4, draws=500).fit(X, y + np.sin(3 * X.a), z)


@pytest.mark.thorough
def test_a_confounder_that_every_learner_misses_is_corrected_and_covered():
    options = {"outcome_learners": [GLM("ridge")], "draws": 100}
    fits = [light(**options, seed=seed).fit(*wavy(300, seed)) for seed in range(8)]
    plain = np.array([fit.comparators()["mean"]["GLM"] - 1 for fit in fits])
    errors = np.array([fit.effect().mean - 1 for fit in fits])
    sds = np.array([fit.effect().sd for fit in fits])
    assert z_score(plain) > 10 and abs(z_score(errors)) < 3
    assert np.abs(errors / sds).max() < 3 and sds.mean() < plain.mean() / 4


def test_a_missed_signal_is_taken_to_confound_as_one_that_was_found():
    """The truth has two equal parts. The synthesis has one of them, and the learner neither."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40_000, 2))
    z = rng.logistic(size=40_000) < 0.5 * x.sum(1)
    nothing = Predictions(np.zeros((40_000, 2)))
    batch = batch_of((x, x.sum(1), z))
    crossfit = crossfit_of(nothing, batch, "outcome")
    found, missed = (batch.x.values[:, None, :, k].expand(1, 2, -1) for k in (0, 1))
    differences = shared_bias._differences(crossfit.mean[..., 0] + 3 * found, crossfit)
    step = (shared_bias._steps(differences, torch.ones(1, 1, 1), crossfit) * differences).sum(0)

    def imbalance(values):
        return (2 * batch.z - 1) * values[:, 0]

    # For its variance, the missed part confounds three times as much as the found one.
    expected = 3 * imbalance(missed) / (9 + 1)
    assert abs(z_score((imbalance(step) - expected).flatten())) < 4
    assert z_score(imbalance(step).flatten()) > 20


def test_a_curves_extrapolation_changes_the_weights_as_the_guess_changes_the_mean():
    batch = batch_of(wavy(300, 0))
    learners = {"line": GLM("ridge"), "parabola": GQM("ridge")}
    crossfit = cross_fit(learners, batch, "outcome", held_out(batch, 5), [])
    crossfit = with_probes(crossfit, learners, batch)
    means = pad(crossfit.for_the_synthesis(), (1, 0), value=1.0)
    weights = torch.tensor([[[0.1, 0.3, 0.8]]]).double()
    mean = (means * weights).sum(-1)
    shares = weights[..., 1:].expand(1, 2, 2)
    guess = shared_bias.Guess.of(crossfit, mean, 0 * mean, shares, "default")
    moved = shared_bias.Extrapolation.of(crossfit, mean, shares, "default").applied(weights)
    assert guess.error.std() > 0.01
    torch.testing.assert_close((means * moved).sum(-1), mean + guess.error)


@pytest.mark.thorough
def test_two_arms_are_doubly_robust_to_outcome_learners_that_see_nothing():
    errors = []
    for seed in range(12):
        X, y, z = confounded(400, seed)
        blind = Predictions(np.zeros((400, 2)))
        fit = light(outcome_learners=[blind], draws=60, debias=False, seed=seed).fit(X, y, z)
        errors.append(fit.effect().mean - 1 - X.b.mean())
    assert abs(z_score(errors)) < 3 and np.std(errors) < 0.15


def test_a_wide_prior_claims_no_more_error_than_the_residuals_hold(monkeypatch):
    """Uncertain learners under the paper's prior give μ far more variance than it has error."""
    given = []

    steps = shared_bias._steps

    def spy(differences, squared_error, crossfit):
        given.append(squared_error.item())
        return steps(differences, squared_error, crossfit)

    monkeypatch.setattr(shared_bias, "_steps", spy)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    z = rng.logistic(size=300) < x[:, 0]
    y = np.sin(2 * x[:, 0]) + x[:, 1] + z + 0.05 * rng.normal(size=300)
    learners = [GLM("ridge"), GaussianProcess(steps=3)]
    fit = light(outcome_learners=learners, prior=Prior.paper()).fit(x, y, z)
    fitted = np.where(z, fit.nuisances().mu1, fit.nuisances().mu0)
    assert given[0] * fit._record.scale**2 == pytest.approx(np.mean((y - fitted) ** 2), rel=1e-3)


def test_the_interval_grows_where_an_arm_has_no_rows(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 2))
    z = rng.logistic(size=500) < 8 * np.minimum(x[:, 0], 0)
    y = np.sin(2 * x[:, 0]) + z + rng.normal(size=500)

    def sds():
        with pytest.warns(match="overlap"):
            fit = light(draws=1000, propensity_learners=[GQM("ridge")]).fit(x, y, z)
        return fit.summary().sd

    monkeypatch.setattr(shared_bias, "MSE_INFLATION", 0.0)  # which leaves no other widening
    wide = sds()
    monkeypatch.setattr(shared_bias, "EXTRAPOLATION_SDS", 0.0)
    ratio = wide / sds()
    assert ratio["ate"] > 1.3 and ratio["att"] < 1.03 and ratio["mean0"] < 1.03


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_the_folds_show_how_far_a_regression_lies_from_the_truth(family):
    """For a model that is right, the squared error is all variance."""
    differences = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(1500, 4))
        z = rng.random(1500) < 0.5
        truth = x[:, 0] if family == "gaussian" else expit(x[:, 0])
        y = truth + rng.normal(size=1500) if family == "gaussian" else rng.random(1500) < truth
        batch = batch_of((x, y, z))
        crossfit = crossfit_of(GLM(), batch, "outcome", folds=5)
        crossfit = with_probes(crossfit, dict.fromkeys(crossfit.fitted, GLM()), batch)
        mean = crossfit.expected()[..., 0]
        found = shared_bias._jackknife_variance(crossfit, torch.ones(1, 2, 1), mean)
        error = (batch.centre + batch.scale * mean[0]).numpy()[1 * z, np.arange(1500)] - truth
        differences.append([(found * batch.scale**2).item(), np.mean(error**2)])
    found, error = np.transpose(differences)
    assert abs(z_score(found - error)) < 3 < z_score(error - found / 2)


def test_the_scatter_moves_an_arms_sum_as_independent_errors_do(monkeypatch):
    monkeypatch.setattr(shared_bias, "SCATTER_INFLATION", 1.0)
    rng = np.random.default_rng(0)
    batch = batch_of(wavy(200, 0))
    batch = replace(batch, weight=torch.tensor(rng.uniform(1, 3, (1, 200))))
    inverse = batch.member * torch.tensor(rng.uniform(1, 9, 200))
    variance = rng.exponential(9, 200)
    found = shared_bias._scatter(batch, inverse, torch.tensor(variance), 0.0)[0].numpy()
    terms = (inverse * batch.weight)[0].numpy()
    simulated = (np.sqrt(variance) * rng.normal(size=(4000, 200))) @ terms.T
    assert np.abs(z_score(simulated**2 - (found * terms).sum(1) ** 2)).max() < 4


def test_a_propensity_of_many_covariates_is_not_overfitted():
    """Treatment is a coin toss, so honest predictions cannot follow it."""
    rng = np.random.default_rng(0)
    z = rng.random(300) < 0.5
    batch = batch_of((rng.normal(size=(300, 40)), rng.normal(size=300), z))
    for learner in make_recipe({}, 300, 40).propensity_learners.values():
        logit = crossfit_of(learner, batch, "propensity", folds=5).mean.flatten().numpy()
        assert z_score((logit - logit.mean()) * (z - z.mean())) < 3


def test_groups_and_saved_results_carry_the_correction(corrected, tmp_path):
    X, fit = corrected
    fit.save(tmp_path / "fit.brs")
    result = load(tmp_path / "fit.brs")
    result._record.directions[:, 0] += 0.5 * X.b.to_numpy() * [[0], [1]] + (fit._record.z == 0)
    everyone = np.zeros(200)
    found = fit.group_effects(everyone).iloc[0]
    effect = fit.effect()
    assert abs(found["mean"] - effect.mean) < 4 * effect.sd * np.hypot(1000**-0.5, effect.ess**-0.5)
    assert abs(found.sd / effect.sd - 1) < 4 * np.hypot(2000**-0.5, (2 * effect.ess) ** -0.5)

    record = fit._record
    added = result._record.directions[:, 0] - record.directions[:, 0]
    own = record.z, np.arange(200)
    weight = 1 / record.propensity[own].clip(record.clip)
    weight *= (2 * record.z - 1) * 200 / np.bincount(record.z, weight)[record.z]
    expected = record.scale * np.mean(added[1] - added[0] - weight * added[own])
    moved = result.group_effects(everyone)["mean"].iloc[0] - found["mean"]
    assert moved == pytest.approx(expected, rel=1e-3)


def test_there_is_no_correction_in_a_trial_or_in_the_papers_model(data):
    known = light(propensity_learners=[KnownPropensity(0.5)], draws=20).fit(*data)
    assert known._record.directions is None
    assert light(draws=20, debias=False).fit(*data)._record.directions is None
    paper = make_recipe({"preset": "paper"}, 400, 3)
    assert not (paper.debias or paper.settings.anchored or paper.settings.at_means)
    with pytest.raises(ValueError, match="debias must be True or False; got 'no'"):
        BRSDR(debias="no").fit(*data)


def test_mu_is_held_at_its_mean_only_where_the_residuals_are_out_of_fold(data):
    def varies(**options):
        fit = light(debias=True, warmup=10, draws=20, **options).fit(*data)
        return bool(fit._record.snapshots.outcome.diff(dim=2).any())

    assert not varies() and varies(folds=1) and varies(preset="paper", folds=5)
