"""The checks of the bias that the learners leave."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import light, z_score
from torch_brs import BRSWarning, load
from torch_brs.diagnostics.second_order import Rows, onto_blocks, onto_functions, second_order
from torch_brs.learners import GLM, KnownPropensity, Predictions

LINEAR = {
    "outcome_learners": [GLM()],
    "propensity_learners": [GLM()],
    "draws": 100,
    "fields": False,
}
UNTRUSTED = "have not removed the confounding"


def measured(basis, a, e, count=None, cluster=None):
    """``basis`` is (row, function), or each row's block."""
    count = torch.ones(1, len(a)).double() if count is None else torch.tensor(count[None]).double()
    rows = Rows(
        count / count.sum(), count, None if cluster is None else torch.tensor(cluster[None])
    )
    onto = onto_blocks if basis.ndim == 1 else onto_functions
    projected = onto(torch.tensor(basis.T[None]), rows)
    return second_order(projected, torch.tensor(np.stack([a, e])[None, :, None]), rows)[0].numpy()


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("kind", ["functions", "blocks"])
def test_the_statistic_is_the_u_statistic_of_the_hat_matrix(kind, size):
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(60, 5)) if kind == "functions" else rng.integers(5, size=60)
    columns = basis if kind == "functions" else np.eye(5)[basis]
    cluster = np.arange(60) // size
    a, e = rng.normal(size=(2, 60))
    hat = columns @ np.linalg.pinv(columns) * (cluster[:, None] != cluster)
    terms = a[:, None] * hat * e / 60
    first, second = (np.bincount(cluster, terms.sum(axis)) for axis in (0, 1))
    variance = max(first @ first, second @ second, np.sum((first + second) ** 2) / 2)
    found = measured(basis, a, e, cluster=None if size == 1 else cluster)
    assert found == pytest.approx((terms.sum(), np.sqrt(variance)))


def test_counted_rows_give_what_their_people_would():
    rng = np.random.default_rng(0)
    count = rng.integers(1, 6, 40)
    parts = rng.normal(size=(40, 4)), *rng.normal(size=(2, 40))
    expected = measured(*(np.repeat(each, count, 0) for each in parts))
    assert measured(*parts, count) == pytest.approx(expected)


@pytest.mark.parametrize("error_in_mu", [0, 3])
def test_without_a_bias_the_z_score_keeps_its_level_if_it_knows_of_clusters(error_in_mu):
    rng = np.random.default_rng(0)
    cluster = np.arange(600) // 4
    scores = {"clusters": [], "rows": []}
    for _ in range(400):
        basis = np.linalg.qr(rng.normal(size=(150, 20))[cluster])[0] * np.sqrt(600)
        a, e = rng.normal(size=(2, 150))[:, cluster] + 0.5 * rng.normal(size=(2, 600))
        e = e + error_in_mu * basis[:, 0]
        for name, own in (("clusters", cluster), ("rows", None)):
            scores[name].append(np.divide(*measured(basis, a, e, cluster=own)))
    assert abs(z_score(scores["clusters"])) < 3
    assert (
        z_score(np.square(scores["clusters"]) - 1)
        < 3
        < z_score(np.square(scores["clusters"]) - 0.5)
    )
    assert z_score(np.square(scores["rows"]) - 1) > 5


def missed(kind, seed, sign=1, rows=1500):
    """A linear model misses the confounder, whose effect is 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 5))
    a, b = rng.integers(6, size=(2, rows))
    signal = {"quadratic": x[:, :3].sum(1) * x[:, 3] / 2, "pair": 0.8 * (-1.0) ** (a + b), None: 0}
    z = rng.logistic(size=rows) < 0.5 * x[:, 0] + sign * signal[kind]
    y = 10 * (x[:, 0] + signal[kind] + rng.normal(size=rows)) + z
    return pd.DataFrame(x).add_prefix("x").assign(a=a, b=b), y, z


@pytest.mark.thorough
@pytest.mark.parametrize(("kind", "sign"), [("quadratic", 1), ("pair", -1)])
def test_a_missed_confounder_is_measured_and_warned_of(kind, sign):
    """It finds only most of the bias, as each arm's own intercept hides some of the error."""
    shares, in_sds = [], []
    for seed in range(6):
        with pytest.warns(BRSWarning, match=f"{UNTRUSTED}.*More rows"):
            fit = light(**LINEAR, debias=False, seed=seed).fit(*missed(kind, seed, sign))
        check = fit.bias_check().loc[kind]
        assert check.doubtful and sign * check.z > 3
        in_sds.append(sign * check.bias / fit.effect().sd)
        assert (fit.summary(bias_check=True).bias_z.abs() >= abs(check.z)).all()
        shares.append(check.bias / (fit.effect().mean - 1))
    assert z_score(np.subtract(shares, 1)) < 3 < z_score(np.subtract(shares, 0.6))
    assert np.mean(in_sds) > 3


@pytest.mark.thorough
def test_learners_that_are_right_seldom_fail():
    fits = [light(**LINEAR, seed=seed).fit(*missed(None, seed, rows=400)) for seed in range(40)]
    assert np.mean([any(UNTRUSTED in note for note in fit.warnings_) for fit in fits]) <= 0.05
    scores = np.array([fit.bias_check().z[["quadratic", "pair"]] for fit in fits])
    assert np.abs(z_score(scores)).max() < 3 and z_score(scores**2 - 1).max() < 3
    assert "bias passed" in repr(fits[0])


def test_the_first_row_is_what_the_correction_took_off():
    X, y, z = missed("quadratic", 0)
    weak = Predictions(np.zeros((len(y), 2)))
    fit = light(**LINEAR | {"outcome_learners": [GLM(), weak], "draws": 1600}).fit(X, y, z)
    record = fit._record
    mu, pi = fit.nuisances()[["mu0", "mu1"]].to_numpy().T, fit.nuisances().propensity
    treated, control = np.average(y - mu[1], 0, z / pi), np.average(y - mu[0], 0, ~z / (1 - pi))
    plain = np.mean(mu[1] - mu[0]) + treated - control
    effect = fit.effect()
    taken_off = fit.bias_check().bias["correction"]
    assert record.clip < pi.min() and taken_off > 0.4 * effect.sd
    assert abs(plain - taken_off - effect.mean) < 4 * effect.sd / np.sqrt(1600)
    assert fit.summary(uncorrected=True).uncorrected["ate"] == pytest.approx(
        effect.mean + taken_off, abs=1e-4
    )


@pytest.mark.thorough
def test_the_verdict_is_saved_and_reported_for_each_arm(tmp_path):
    X, y, z = missed("pair", 0, rows=2400)
    arm = np.where(z, "drug", np.where(np.arange(2400) % 2, "placebo", "none"))
    light(**LINEAR).fit(X, y, arm, control="none").save(tmp_path / "fit.brs")
    result = load(tmp_path / "fit.brs")
    assert result.bias_check().doubtful.xs("pair", level="check").to_dict() == {
        "drug": True,
        "placebo": False,
    }
    assert sum("the effect of drug" in note for note in result.warnings_) == 1
    assert (
        abs(result.summary(bias_check=True).bias_z["ate", "placebo"])
        < 3
        < result.summary(bias_check=True).bias_z["ate", "drug"]
    )
    result.report(tmp_path / "fit.html", policy=False)
    for text in (repr(result), result._repr_html_(), (tmp_path / "fit.html").read_text("utf-8")):
        assert "FAILED" in text


def test_a_trial_needs_no_check(data):
    fit = light(propensity_learners=[KnownPropensity(0.5)], draws=20).fit(*data)
    assert "check" not in repr(fit)
    with pytest.raises(ValueError, match="propensity is known"):
        fit.bias_check()
