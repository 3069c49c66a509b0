import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from tests.helpers import assert_same_effect, confounded, light
from torch_brs import BRSDR, BRSWarning
from torch_brs.effects.effect import Effect
from torch_brs.learners import Predictions

PAPER = {"preset": "paper", "warmup": 100, "draws": 400, "seed": 0}


def close_to(effect, truth, sd):
    """``sd`` is the most that the data justify, so that a wide interval is no excuse."""
    return abs(effect.mean - truth) < 3.5 * effect.sd < 3.5 * sd


@pytest.mark.thorough
@pytest.mark.parametrize("preset", ["paper", "default"])
def test_one_seed_gives_one_result_on_one_or_two_threads(data, preset):
    fits = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        fits.append(BRSDR(preset, warmup=100, draws=100, seed=1).fit(*data))
        assert torch.get_num_threads() == threads
    np.testing.assert_allclose(fits[0].effect().draws, fits[1].effect().draws, atol=1e-6)
    assert close_to(fits[0].effect(), 1, sd=0.15)
    np.testing.assert_allclose(*(fit.predict(data[0]) for fit in fits), atol=1e-5)


@pytest.mark.thorough
def test_units_matter_only_as_they_should(data):
    X, y, z = data
    base = BRSDR(**PAPER).fit(X, y, z)
    scaled = BRSDR(**PAPER).fit(X.assign(a=1000 * X.a - 7), 50 * y + 300, z)
    np.testing.assert_allclose(scaled.effect().draws, 50 * base.effect().draws, rtol=1e-5)
    assert scaled.effect("mean0").mean == pytest.approx(50 * base.effect("mean0").mean + 300)
    assert_same_effect(BRSDR(**PAPER).fit(X, y + 1e9, z).effect(), base.effect())
    swapped = BRSDR(**PAPER).fit(X, -y, 1 - z)
    assert_same_effect(swapped.effect(), base.effect())
    assert_same_effect(swapped.effect("atc"), base.effect("att"))


@pytest.mark.thorough
def test_the_torch_back_end_gives_the_same_posterior():
    """The outcome's learner is off by a smooth function, which only the sampler can mend."""
    X, y, z = confounded(200)
    options = {"chains": 4, "warmup": 40, "draws": 80, "neighbors": 3}
    options["outcome_learners"] = [Predictions(np.column_stack([X.b, -X.b]))]
    plain, fused = (light(backend=b, **options).fit(X, y, z) for b in ("torch", "numba"))
    for estimand in ("ate", "mean0"):
        assert_same_effect(plain.effect(estimand), fused.effect(estimand))
    first, second = (
        Effect("weight", fit.to_arviz().posterior.treated_weight[..., 1].to_numpy())
        for fit in (plain, fused)
    )
    assert_same_effect(first, second)
    assert plain.nuisances().mu0.corr(2 * X.a) > 0.8


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_all_discrete_covariates_give_the_stratified_estimate(preset):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(2, size=(600, 2)), columns=["u", "v"])
    z = (rng.random(600) < 0.3 + 0.4 * X.u * X.v).astype(int)
    y = 3 * X.u * X.v + z * X.u + rng.standard_normal(600)
    cells = y.groupby([X.u, X.v, z]).mean().unstack()
    stratified = np.average(cells[1] - cells[0], weights=X.value_counts().sort_index())
    effect = BRSDR(**PAPER | {"preset": preset}).fit(X, y, z).effect()
    assert abs(effect.mean - stratified) < 0.3 * effect.sd and effect.rhat < 1.02


def test_asking_twice_cloning_and_joblib(data, fitted, tmp_path):
    joblib.dump(fitted, tmp_path / "fit")
    for other in (fitted, joblib.load(tmp_path / "fit"), clone(fitted).fit(*data)):
        fitted.effect().by_chain[:] = 0
        for ask in (
            BRSDR.summary,
            BRSDR.comparators,
            lambda f: f.group_effects("site"),
            lambda f: f.predict(data[0], 0.9),
        ):
            pd.testing.assert_frame_equal(ask(other), ask(fitted))
        assert other.effect().mean != 0
    with pytest.raises(NotFittedError):
        clone(fitted).summary()


def test_conditional_effects_and_their_intervals(fitted):
    new = confounded(300, seed=5)[0].set_axis(range(900, 1200))
    table = fitted.predict(new[["site", "b", "a"]], interval=0.95)
    assert table.index.equals(new.index) and table.sd.mean() < 0.5
    assert (1 + new.b).between(table.lower, table.upper).mean() > 0.9
    np.testing.assert_allclose(fitted.predict(new.iloc[:3]), table["mean"][:3], atol=1e-5)


def test_the_paper_presets_conditional_effects_follow_the_truth(data):
    """The effect is 1 + b. Its slope is tested in the standard error of per-arm least squares."""
    X, y, z = data
    new = confounded(300, seed=5)[0]
    table = BRSDR(**PAPER).fit(X, y, z).predict(new, interval=0.95)
    error = 0.5 * (1 / z.sum() + 1 / (1 - z).sum()) ** 0.5
    assert np.polyfit(new.b, table["mean"], 1)[0] == pytest.approx(1, abs=4 * error)
    assert (1 + new.b).between(table.lower, table.upper).mean() > 0.9


def test_chains_that_disagree_are_reported(data):
    with pytest.warns(BRSWarning, match="chains disagree.*Raise warmup"):
        BRSDR("paper", warmup=0, draws=5, seed=0).fit(*data)


def test_progress_goes_to_standard_error(data, capsys):
    light(progress=True).fit(*data)
    printed = capsys.readouterr()
    assert "Sampling" in printed.err and not printed.out


class TestAwkwardData:
    """Each gives a sensible answer, or a message that names the cause."""

    def test_a_subgroup_in_which_nobody_is_treated(self, data):
        X, y, z = data
        keep = (X.site != "south") | (z == 0)
        with pytest.warns(BRSWarning, match="Poor overlap"):
            fit = light().fit(X[keep], y[keep], z[keep])
        with pytest.warns(BRSWarning, match="group south has no estimate. It has 0 treated"):
            groups = fit.group_effects("site")
        assert groups["mean"].isna().tolist() == [False, True, False]
        assert close_to(fit.effect("att"), 1, sd=0.15)

    def test_levels_seen_once_or_never(self, data):
        X, y, z = data
        X = X.assign(site=X.site.astype(str).mask(X.index == 0, "moon"))
        fit = BRSDR(seed=0).fit(X, y, z)
        assert close_to(fit.effect(), 1, sd=0.15)
        with pytest.warns(BRSWarning, match="'site' has levels that were not seen.*'mars'"):
            assert fit.predict(X.assign(site="mars")).corr(X.b) > 0.9

    def test_gaps_in_fitting_and_at_prediction(self, data):
        X, y, z = data
        gappy = X.assign(b=X.b.mask(X.index < 20), site=X.site.mask(X.index > 389))
        with pytest.warns(
            BRSWarning, match=r"30 covariate values are missing: b \(20\), site \(10\)"
        ):
            fit = light().fit(gappy, y, z)
        with pytest.warns(BRSWarning, match=r"a \(400\)"):
            assert fit.predict(gappy.assign(a=None)).corr(gappy.b) > 0.9
        assert close_to(fit.effect(), 1, sd=0.15)

    @pytest.mark.parametrize("preset", ["paper", "default"])
    def test_six_treated_among_500(self, preset):
        X = confounded(500)[0]
        z = (X.index < 6).astype(int)
        y = X.a + z + 0.3 * np.random.default_rng(1).standard_normal(500)
        with pytest.warns(BRSWarning, match="treated arm has only 6 rows"):
            fit = BRSDR(preset, warmup=100, draws=100, seed=0).fit(X, y, z)
        assert close_to(fit.effect("att"), 1, sd=0.3)
        assert np.isfinite(fit.summary().to_numpy()).all()

    @pytest.mark.thorough
    @pytest.mark.parametrize("preset", ["paper", "default"])
    def test_more_covariates_than_rows(self, preset):
        rng = np.random.default_rng(0)
        X, z = rng.standard_normal((80, 120)), rng.integers(2, size=80)
        y = 2 * X[:, 0] + z + 0.5 * rng.standard_normal(80)
        effect = BRSDR(preset, warmup=100, draws=100, seed=0).fit(X, y, z).effect()
        # With half the seeds the paper's in-sample lasso gives an SD of 3, around a sound estimate.
        assert abs(effect.mean - 1) < 0.5 if preset == "paper" else close_to(effect, 1, sd=0.5)

    @pytest.mark.parametrize("preset", ["paper", "default"])
    def test_complete_separation(self, data, preset):
        X, z = data[0], data[0].a > 0
        with pytest.warns(BRSWarning, match="'a' separates the arms"):
            fit = BRSDR(preset, warmup=100, draws=100, seed=0).fit(X, data[1] + z, z)
        assert np.isfinite(fit.effect().draws).all()

    def test_an_outcome_near_a_billion(self, data, fitted):
        X, y, z = data
        fit = light(chains=4).fit(X, y + 1e9, z)
        assert_same_effect(fit.effect(), fitted.effect())
        assert fit.effect("mean0").mean - 1e9 == pytest.approx(
            fitted.effect("mean0").mean, abs=0.02
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "cuda:99"}, "device 'cuda:99' is absent"),
        ({"preset": "papr"}, "Did you mean 'paper'"),
        ({"clip": 0.6}, "clip must be"),
        ({"draws": 0}, "draws must be"),
        ({"outcome_learners": ["glm"]}, "not a learner"),
        ({"outcome_learners": []}, "number of outcome_learners"),
        ({"propensity_learners": [Predictions(np.full(400, 1.5))]}, "strictly between"),
        ({"memory_gb": 0.001}, "needs about .* GB.*fewer chains"),
    ],
)
def test_bad_settings_are_refused_before_sampling(data, options, message, monkeypatch):
    monkeypatch.delattr("torch_brs.fitting.drawing.sample")
    with pytest.raises(ValueError, match=message):
        light(**options).fit(*data)
