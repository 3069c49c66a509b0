"""Functionals: their representers against closed forms, and what is refused."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from tests.helpers import campaign
from tests.questions.curves import NO_REGRESSION, QUICK, distance, dosing, shifted
from torch_brs import BRSFunctional, functionals, load
from torch_brs.learners import riesz

Fit = partial(BRSFunctional, **QUICK)


def effect(mu, W):
    return mu(W | {"z": 1}) - mu(W | {"z": 0})


def codes(fit):
    return [note.code for note in fit.notes_]


def test_the_representers_of_the_arms_are_inverse_weights_even_without_a_regression():
    rows = shifted(4000)
    asked = {"ate": effect, "att": lambda mu, W: (effect(mu, W), W["z"])}
    fit = Fit(asked, outcome_learners=NO_REGRESSION, fields=False).fit(rows, "y")
    propensity = expit(0.8 * rows.a)
    odds = np.where(rows.z, 1, -propensity / (1 - propensity))
    for name, expected in (("ate", odds / propensity), ("att", odds / rows.z.mean())):
        assert np.std(fit.nuisances()[f"alpha[{name}]"] - expected) < 0.12 * np.std(expected)
        assert distance(fit.effect(name), 1) < 3.5
    assert np.corrcoef(fit.effect("ate").draws, fit.effect("att").draws)[0, 1] > 0.7


def test_the_representers_of_a_normal_dose_are_its_density_ratio_and_its_score():
    rows = dosing(4000)
    asked = {"shift": functionals.shift("z", 0.4), "slope": functionals.derivative("z")}
    fit = Fit(asked, outcome_learners=NO_REGRESSION, fields=False).fit(rows, "y")
    residual = rows.z - 0.5 * rows.a
    for name, expected, truth in (
        ("shift", np.expm1(0.4 * residual - 0.08), 0.4),
        ("slope", residual, 1),
    ):
        assert np.std(fit.nuisances()[f"alpha[{name}]"] - expected) < 0.2 * np.std(expected)
        assert distance(fit.effect(name), truth) < 3.5
    assert codes(fit) == []


def test_the_network_learns_a_spread_that_no_line_can():
    rng = np.random.default_rng(0)
    a = rng.uniform(-1.7, 1.7, 6000)
    sd = 0.5 + np.abs(a)
    z = sd * rng.normal(size=6000)
    fit = Fit(functionals.derivative("z")).fit({"a": a, "z": z}, z + rng.normal(size=6000))
    best_without = np.corrcoef(z, z / sd**2)[0, 1]
    assert np.corrcoef(fit.nuisances().alpha, z / sd**2)[0, 1] > 0.9 > best_without + 0.1


def test_the_networks_gradient_is_autograds():
    rng = np.random.default_rng(0)

    def normal(*shape):
        return torch.tensor(rng.normal(size=shape))

    rows = riesz.Rows(normal(2, 3, 7, 4), None, normal(2, 7, 2), None, None, None)
    network = riesz._Network(*(normal(2, 5, *k).requires_grad_() for k in ((6, 9), (9, 8))))
    hidden, slope = network.hidden(rows), normal(2, 5, 2, 3, 7)
    expected = torch.autograd.grad(network.values(rows, hidden), network, slope)
    torch.testing.assert_close(tuple(network.gradient(rows, hidden, slope)), expected)


def test_an_effect_is_carried_to_rows_without_an_outcome_or_a_treatment(tmp_path):
    rng = np.random.default_rng(0)
    a, z = rng.uniform(-2, 2, 4000), rng.integers(2, size=4000)
    is_new = rng.logistic(size=4000) < a
    rows = pd.DataFrame({"z": z, "y": z * (1 + a) + rng.normal(size=4000)}).mask(pd.Series(is_new))
    rows = rows.assign(a=a, new=np.where(is_new, "yes", "no"))
    fit = Fit(functionals.transported("z", "new"), outcome_learners=NO_REGRESSION).fit(rows, "y")
    assert distance(fit.effect(), 1 + a[is_new].mean()) < 3.5 < distance(fit.effect(), 1)
    assert fit.n_ == 4000 and codes(fit) == []
    fit.save(tmp_path / "fit.brs")
    assert load(tmp_path / "fit.brs").summary().equals(fit.summary())


def test_a_category_is_compared_with_labels_and_set_to_them():
    X, y, z = campaign(1500)

    def calls_in_the_west(mu, W):
        planned = W["z"].where(W["site"] != "west", "call")
        return mu(W | {"z": planned}) - mu(
            W | {"z": W["z"].where(W["site"].isin(["north", "south"]), "none")}
        )

    fit = Fit(calls_in_the_west).fit(X.assign(z=z), y)
    assert distance(fit.effect(), 2 / 3) < 3.5 and fit.effect().sd < 0.06


def test_a_known_cost_is_an_offset_and_a_lone_column_is_learned():
    rows = dosing(500)
    gross = functionals.shift("z", 0.2)
    fit = Fit({"gross": gross, "net": lambda mu, W: gross(mu, W) - 0.15}).fit(rows[["z"]], rows.y)
    assert fit.effect("gross").mean - fit.effect("net").mean == pytest.approx(0.15)
    assert fit.nuisances().mu.corr(rows.z) > 0.95


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda mu, W: mu(W | {"z": 1}) ** 2, "not linear"),
        (lambda mu, W: mu(W | {"z": 1}) / mu(W), "not linear"),
        (lambda mu, W: mu(W | {"z": 1}).log(), "not linear"),
        (lambda mu, W: effect(mu, W).clamp_min(0), "not linear"),
        (lambda mu, W: effect(mu, W).clamp(-1e5, 1e5 + 1e6), "not linear"),
        (lambda mu, W: mu(W | {"z": 1}) - mu(W).mean(), "not linear"),
        (lambda mu, W: mu(W | {"z": mu(W)}), "not linear"),
        (lambda mu, W: (effect(mu, W), mu(W) > 0), "not linear"),
        (lambda mu, W: effect(mu, W).mean(), "a value for each row"),
        (lambda mu, W: mu(W), "never calls mu with a changed column"),
        (lambda mu, W: mu(W | {"zz": 1}), "'zz', which is no column of X"),
        (lambda mu, W: mu(W | {"z": "yes"}), "must set 'z' to a number"),
        (lambda mu, W: effect(mu, W) * W["a"].sqrt(), "not finite in rows"),
        (lambda mu, W: (effect(mu, W), W["a"]), "rows to average over"),
        (None, "must be a function"),
    ],
)
def test_what_is_no_linear_functional_is_refused(function, cause):
    with pytest.raises(ValueError, match=cause):
        Fit(function).fit(shifted(100), "y")


def test_reaching_beyond_the_data_and_using_other_rows_are_warned_of():
    rows = dosing(400)
    assert "beyond_the_data" in codes(Fit(functionals.shift("z", 3)).fit(rows, "y"))
    rows = shifted(400)
    assert "beyond_the_data" in codes(Fit(functionals.shift("z", 1)).fit(rows, "y"))
    fit = Fit(lambda mu, W: effect(mu, W) * W["z"] / W["z"].mean()).fit(rows, "y")
    assert codes(fit) == ["functional_of_the_sample"]


def test_rows_that_lack_the_changed_column_are_left_out_with_a_note():
    rows = dosing(300)
    fit = Fit(functionals.shift("z", times=1.1)).fit(
        rows.assign(z=rows.z.mask(rows.index < 7)), "y"
    )
    assert fit.n_ == 293 and "rows_left_out" in codes(fit)
    whole = Fit(functionals.shift("z", times=1.1)).fit(rows[7:], "y")
    assert fit.effect().mean == whole.effect().mean
