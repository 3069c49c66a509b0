from functools import partial

import numpy as np
import pytest

from tests.helpers import light
from torch_brs import BRSDR, BRSWarning, simulate
from torch_brs._support.mcmc import rhat
from torch_brs.diagnostics.sensitivity import e_value
from torch_brs.effects.draws import EffectDraws
from torch_brs.learners import KnownPropensity


def test_weighting_restores_balance(data, fitted):
    X, _, z = data
    raw = (X.a[z == 1].mean() - X.a[z == 0].mean()) / np.sqrt(X.a.groupby(z).var(ddof=0).mean())
    for estimand in ("ate", "att", "atc", "ato"):
        table = fitted.balance(estimand)
        assert table.before["a"] == pytest.approx(raw) and abs(table.after["a"]) < raw / 4


def test_in_a_trial_weighting_costs_nothing(data):
    table = light(propensity_learners=[KnownPropensity(0.5)]).fit(*data).overlap()
    np.testing.assert_allclose(table.effective_n, table.n)


def test_clipping_is_counted(data):
    with pytest.warns(BRSWarning, match="of 400 propensities lie within 0.25"):
        fit = light(clip=0.25).fit(*data)
    chance, table = fit.nuisances().propensity, fit.overlap()
    assert table.clipped_low.sum() == (chance < 0.25).sum() > 0
    assert table.clipped_high.sum() == (chance > 0.75).sum() > 0


def test_sensitivity(fitted):
    values = fitted.sensitivity()
    assert 0 < values.robustness_value_interval < values.robustness_value < 1
    assert e_value(3.9) == pytest.approx(7.26, abs=0.01) == e_value(1 / 3.9)


def test_rhat_sees_drift_in_a_single_chain():
    noise = np.random.default_rng(0).standard_normal((1, 1000))
    assert rhat(noise) < 1.01 < 1.2 < rhat(noise + np.linspace(0, 4, 1000))


@pytest.mark.thorough
def test_one_wild_draw_is_reported_by_a_fit_and_by_a_study(data, fitted, monkeypatch):
    assert not any("extreme draws" in note for note in fitted.warnings_)
    add = EffectDraws.add
    every_draw = partial(light, debias=False)

    def with_a_wild_draw(self, fitted, *others):
        if not self.blocks:  # in the first data set, a treated unit gets no chance of treatment
            fitted["propensity"][0, 1, 0, self.data.units.member[0, 1].argmax()] = 1e-7
        add(self, fitted, *others)

    monkeypatch.setattr(EffectDraws, "add", with_a_wild_draw)
    monkeypatch.setattr("torch_brs.fitting.recipe.Recipe.normalises", False)  # which would tame it
    with pytest.warns(BRSWarning, match="extreme draws.*ate has mean.*larger clip"):
        assert every_draw(clip=0).fit(*data).effect().rhat < 1.05
    assert not any("extreme draws" in note for note in every_draw(clip=0.01).fit(*data).warnings_)
    with pytest.warns(BRSWarning, match="of 2 estimates came with warnings.*extreme draws"):
        runs = simulate("sim3", 200, 2, [every_draw(clip=0)])
    assert runs.notes().extreme_draws.tolist() == [True, False]


def test_convergence_agrees_with_arviz(fitted):
    import arviz

    theirs = arviz.rhat(fitted.to_arviz()).treated_weight.sel(treated_field="GQM")
    assert fitted.convergence().rhat["treated weight [GQM]"] == pytest.approx(float(theirs))


def test_the_robustness_value_does_not_grow_with_overfitting():
    """The paper's learners fit much of the noise in 25 covariates.

    For a given estimate, the value must be the one that the true nuisances give.
    """
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 25))
    z = rng.integers(2, size=500)
    y = X[:, 0] + z + rng.standard_normal(500)
    fit = BRSDR("paper", chains=1, warmup=50, draws=100, clip=0.1, seed=0).fit(X, y, z)
    strength = fit.effect().mean ** 2 / 4  # the noise's variance is 1, and α² is 4
    truth = (np.sqrt(strength**2 + 4 * strength) - strength) / 2
    error = truth * (1 - truth) / (2 - truth) * (2 / 500) ** 0.5  # from estimating that variance
    assert fit.sensitivity().robustness_value == pytest.approx(truth, abs=3 * error)
