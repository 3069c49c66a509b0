import numpy as np
import pytest

from tests.helpers import light
from torch_brs import BRSWarning
from torch_brs.diagnostics.sensitivity import e_value
from torch_brs.learners import KnownPropensity
from torch_brs.mcmc import rhat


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


def test_convergence_agrees_with_arviz(fitted):
    import arviz

    theirs = arviz.rhat(fitted.to_arviz()).treated_weight.sel(treated_field="GQM")
    assert fitted.convergence().rhat["treated weight [GQM]"] == pytest.approx(float(theirs))
