"""Three or more arms."""

import doubleml
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn

from tests.helpers import CPU, campaign, crossfit_of, light, z_score
from torch_brs import BRSDR, BRSWarning, learners, simulate
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.learners.gp.covariance import contrasts
from torch_brs.learners.registry import as_learner
from torch_brs.learners.sticks import arm_probabilities, break_logits

X, y, z = campaign(900)
ARMS = ["none", "call", "mail"]
CHANCE = pd.DataFrame(
    softmax(np.column_stack([0 * X.a, 0.4 * X.b - 0.4 * X.a, 0.6 * X.a + 0.2]), 1), columns=ARMS
)
OUTCOME = pd.DataFrame({"none": 2 * X.a, "call": 2 * X.a + 2, "mail": 2 * X.a + 1 + X.b})


@pytest.fixture(scope="module")
def fit():
    return light(chains=4).fit(X, y, z, control="none")


@pytest.fixture(scope="module")
def batch():
    return stack([prepare(X, y, z, control="none")], [Stream(0)], CPU)


OWN = pd.Series(np.choose(z.map(ARMS.index), CHANCE.to_numpy().T))
OVERLAP = 1 / (1 / CHANCE).sum(axis=1)


@pytest.mark.parametrize(
    ("estimand", "arm", "versus", "tilt", "share"),
    [
        ("ate", "mail", "none", OWN**0, 1),
        ("ate", "call", "mail", OWN**0, 1),
        ("att", "mail", "call", CHANCE.mail, z == "mail"),
        ("atc", "mail", "call", CHANCE.call, z == "call"),
        ("ato", "mail", "none", OVERLAP, (OVERLAP / OWN) ** 2),
        ("mean", "none", None, OWN**0, 1),
    ],
)
def test_each_question_finds_its_truth_with_about_the_efficient_sd(
    fit, estimand, arm, versus, tilt, share
):
    contrast = OUTCOME[arm] - OUTCOME.get(versus, 0)
    truth = np.average(contrast, weights=tilt)
    noise = 0.5 * tilt / OWN * z.isin([arm, versus])
    efficient = np.sqrt(((share * (contrast - truth)) ** 2 + noise**2).sum()) / tilt.sum()
    effect = fit.effect(estimand, arm=arm, versus=versus)
    assert abs(effect.mean - truth) < 3 * efficient and 0.8 < effect.sd / efficient < 1.3


def test_contrasts_and_means_agree_draw_by_draw(fit):
    call, mail = (fit.effect(arm=arm).draws for arm in ("call", "MAIL"))
    np.testing.assert_allclose(fit.effect(arm="call", versus="mail").draws, call - mail, atol=1e-12)
    means = {arm: fit.effect("mean", arm=arm).draws for arm in ARMS}
    np.testing.assert_allclose(means["call"] - means["none"], call)
    np.testing.assert_allclose(fit.nuisances().filter(like="propensity").sum(axis=1), 1, atol=1e-5)
    assert fit.summary().loc[("ate", "call"), "mean"] == call.mean() and fit.arms_ == ARMS
    assert fit.to_arviz().posterior.ate.sel(ate_arm="mail").mean() == pytest.approx(mail.mean())


@pytest.mark.thorough
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_neither_labels_nor_the_control_change_a_draw(preset):
    def fitted(treatment, control):
        estimator = BRSDR(preset, warmup=20, draws=30, seed=0)
        return estimator.fit(X[:300], y[:300], treatment[:300], control=control)

    first = fitted(z, "none")
    second = fitted(z.map({"none": 7, "mail": 3, "call": 5}), 5)
    np.testing.assert_array_equal(
        first.effect("att", arm="mail").draws, second.effect("att", arm=3, versus=7).draws
    )
    assert abs(first.effect(arm="call").mean - 2) < 0.35 and second.arms_ == [5, 3, 7]


def test_plug_in_means_match_doublemls_average_potential_outcomes():
    outcome = 0.9 * OUTCOME + 0.1
    supplied = {
        "outcome_learners": [learners.Predictions(outcome[["mail", "none", "call"]])],
        "propensity_learners": [learners.Predictions(CHANCE.to_numpy())],
    }
    ours = light(**supplied, clip=0).fit(X, y, z, control="none").comparators("mean")
    codes = z.map(ARMS.index).to_numpy()
    study = doubleml.DoubleMLData.from_arrays(X[["a", "b"]].to_numpy(), y.to_numpy(), codes)
    dummies = doubleml.utils.DMLDummyRegressor(), doubleml.utils.DMLDummyClassifier()
    for level, arm in enumerate(ARMS):
        given = {
            "ml_g_d_lvl0": outcome[[arm]],
            "ml_g_d_lvl1": outcome[[arm]],
            "ml_m": CHANCE[[arm]],
        }
        theirs = doubleml.DoubleMLAPO(study, *dummies, treatment_level=level)
        theirs.fit(external_predictions={"d": {k: v.to_numpy() for k, v in given.items()}})
        row = ours.loc[arm, "Predictions"]
        assert row["mean"] == pytest.approx(theirs.coef[0], abs=1e-6)
        assert row.sd == pytest.approx(theirs.se[0], rel=4 / (2 * 1500) ** 0.5)


def test_a_logistic_learner_gives_the_multinomial_logit(batch):
    """Pairwise fits are a little less efficient, so they agree within part of the joint's error."""
    crossfit = crossfit_of(learners.GLM(), batch, "propensity")
    ours = arm_probabilities(crossfit.expected()[..., 0])[0].T.numpy()
    design = sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float))
    joint = np.asarray(sm.MNLogit(batch.z[0].numpy(), design).fit(disp=0).predict(design))
    error = np.abs(joint - CHANCE[batch.x.arms[0].labels].to_numpy()).mean()
    assert np.abs(ours - joint).mean() < error / 3


def test_the_sticks_variance_is_that_of_a_simulation():
    generator = torch.Generator().manual_seed(0)
    centre, variance = torch.tensor([[0.5, -1.0, 1.0], [0.01, 0.02, 0.005]]).view(2, 1, 3, 1)
    draws = centre + variance.sqrt() * torch.randn(1, 3, 50_000, generator=generator)
    simulated = break_logits(draws, 0 * draws)[0].var(-1, keepdim=True)
    expected = break_logits(centre, variance)[1]
    torch.testing.assert_close(simulated, expected, rtol=4 * (2 / 50_000) ** 0.5, atol=0)


def test_the_gaussian_process_puts_all_arms_equally_far_apart():
    vectors = contrasts(torch.arange(5.0)[None], 5)[0]
    torch.testing.assert_close(vectors @ vectors.T, (torch.eye(5) - 1 / 5) / 2)


@pytest.mark.parametrize(
    "learner",
    [
        learners.GAM("ridge"),
        learners.GaussianProcess(steps=20, block=150),
        learners.GaussianProcess(inducing=100, steps=20, block=150),
        learners.Boosting(resamples=0),
        learners.TwoHeadedMLP(max_steps=200),
        learners.TorchModule(
            lambda n: nn.Linear(n, 1), learning_rate=0.05, max_steps=100, pooled=True
        ),
        learners.Sklearn(Ridge(), resamples=0, pooled=True),
    ],
    ids=lambda learner: learner.name,
)
def test_outcome_learners_tell_the_arms_apart(batch, learner):
    mean = crossfit_of(learner, batch, "outcome", folds=2).mean[0, :, :, 0].mean(1)
    expected = OUTCOME[batch.x.arms[0].labels].mean().to_numpy()
    np.testing.assert_allclose((batch.centre + batch.scale * mean)[0], expected, atol=0.35)


@pytest.mark.parametrize(
    "learner",
    [learners.GaussianProcess(steps=20, block=150), learners.Boosting(0), LogisticRegression()],
    ids=lambda learner: as_learner(learner).name,
)
def test_propensity_learners_beat_the_arms_shares(batch, learner):
    breaks = crossfit_of(as_learner(learner), batch, "propensity", folds=3).expected()[..., 0]
    truth = CHANCE[batch.x.arms[0].labels].to_numpy()
    error = np.abs(arm_probabilities(breaks)[0].T.numpy() - truth).mean()
    assert error < 0.75 * np.abs(truth - truth.mean(0)).mean()


@pytest.mark.parametrize("blind", ["outcome_learners", "propensity_learners"])
def test_one_right_model_is_enough(blind):
    """The other's learner sees no confounder. Its weights do, and must not fit a row's residual."""
    idle = learners.GLM(terms=lambda frame: frame[["X3", "X4"]])
    right = {"outcome_learners": [learners.GLM()], "propensity_learners": [learners.GLM()]}
    runs = simulate("arms3", 600, 16, [light(**right | {blind: [idle]}, draws=50)]).estimates
    errors = (runs.estimate - runs.truth).to_numpy().reshape(16, 2)
    assert np.abs(z_score(errors)).max() < 4 and np.abs(errors.mean(0)).max() < 0.1


@pytest.mark.thorough
def test_conditional_and_group_effects(fit):
    predicted = fit.predict(X)
    assert list(predicted) == ["call", "mail"] and predicted.mail.corr(X.b) > 0.95
    assert (predicted.call - 2).abs().mean() < 0.2
    # One fit's rows err together, so coverage is taken over several data sets.
    others = [light(draws=60).fit(*campaign(len(X), seed), control="none") for seed in (11, 12, 13)]
    bounded = pd.concat(each.predict(X[:200], interval=0.95)["mail"] for each in [fit, *others])
    covered = (1 + X.b[bounded.index]).between(bounded.lower, bounded.upper)
    assert covered.mean() > 0.9 and bounded.sd.mean() < 0.2
    groups = fit.group_effects(X.b > 0)
    truth = pd.concat(
        {"call": pd.Series(2.0, [False, True]), "mail": 1 + X.b.groupby(X.b > 0).mean()}
    )
    assert ((groups["mean"] - truth.to_numpy()).abs() < 3.5 * groups.sd).all()
    assert groups.sd.max() < 0.15 and groups.treated["mail"].sum() == (z == "mail").sum()


def test_overlap_balance_and_sensitivity(fit):
    assert fit.overlap().n.to_dict() == z.value_counts().to_dict()
    assert fit.overlap("att").index.names == ["population", "arm"]
    balance = fit.balance().xs("a", level="covariate")
    assert (balance.after.abs() < 0.1).all() and balance.before.mail > 0.3
    values = fit.sensitivity().robustness_value
    assert values.call > values.mail == fit.sensitivity(arm="mail").robustness_value
    assert not fit.warnings_


def test_ratios_of_a_binary_outcome():
    fit = light().fit(X, y > 1, z, control="none")
    means = [fit.effect("mean", arm=arm).draws for arm in ("call", "mail")]
    ratio = fit.effect("risk_ratio", arm="call", versus="mail")
    np.testing.assert_allclose(ratio.draws, means[0] / means[1])


@pytest.mark.thorough
def test_a_small_arm_and_one_that_some_never_get_are_named():
    with pytest.warns(BRSWarning, match="The 'visit' arm has only 12 rows"):
        light().fit(X, y, z.mask(X.index < 12, "visit"), control="none")
    with pytest.warns(BRSWarning, match="Poor overlap.* for 'call', so"):
        light().fit(X, y, z.mask((X.site == "west") & (z == "call"), "none"), control="none")


def test_a_trial_with_weights_clusters_and_known_chances():
    known = learners.KnownPropensity(
        {"mail": CHANCE.mail, "none": CHANCE.none, "call": CHANCE.call}
    )
    weight = 1 + 2 * (X.b > 0)
    fit = light(propensity_learners=[known])
    fit.fit(X, y, z, control="none", sample_weight=weight, clusters=X.index // 3)
    np.testing.assert_allclose(fit.nuisances()["propensity[call]"], CHANCE.call, atol=1e-5)
    effect = fit.effect(arm="mail")
    assert abs(effect.mean - np.average(1 + X.b, weights=weight)) < 3 * effect.sd < 0.25
    with pytest.raises(ValueError, match="add up to 1"):
        light(propensity_learners=[learners.KnownPropensity(0.5)]).fit(X, y, z, control="none")


def test_control_also_serves_for_two_arms(data, one_chain):
    covariates, outcome, treated = data
    labels = treated.map({0: "placebo", 1: "drug"})
    expected = one_chain
    fit = light().fit(covariates, outcome, labels, control="placebo")
    np.testing.assert_array_equal(fit.effect(arm="drug").draws, expected.effect().draws)
    reverse = fit.effect("att", arm="placebo", versus="drug")
    np.testing.assert_array_equal(reverse.draws, -expected.effect("atc").draws)
    assert expected.effect("mean", arm=torch.tensor(False)).mean == expected.effect("mean0").mean


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({}, "Say which arm you mean.*'call', 'mail'"),
        ({"arm": "mall"}, "the arms are 'none', 'call', 'mail'. Did you mean"),
        ({"arm": "none"}, "'none' arm with itself"),
        ({"estimand": "mean", "arm": "mail", "versus": "call"}, "takes no versus"),
    ],
)
def test_unclear_questions(fit, question, message):
    with pytest.raises(ValueError, match=message):
        fit.effect(**question)
