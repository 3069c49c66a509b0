"""Confounders that are too fine for the learners: a level, a day, a place and a table."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge

from tests.helpers import batch_of, confounded, light, z_score
from torch_brs import BRSDiD, BRSDose, BRSInstrument, BRSRegressor, BRSWarning, load, simulate
from torch_brs._support.philox import permutations
from torch_brs.fitting.second_order import COUNTS, Doubted, Rows, second_order
from torch_brs.learners import GLM
from torch_brs.residuals.neighbours import Neighbours
from torch_brs.residuals.supports import Grid, Support

LINEAR = {"outcome_learners": [GLM()], "draws": 100}
QUICK = LINEAR | {"propensity_learners": [GLM()], "metric": "standardized", "chains": 1}


def finely(kind, seed, rows=2000):
    """The covariates, and a confounder of variance 1 that lies in all but x."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=rows)})
    if kind == "level":
        level = rng.integers(rows // 5, size=rows)
        return X.assign(shop=[f"shop {each}" for each in level]), rng.normal(size=rows)[level]
    if kind == "day":
        days = rng.uniform(0, rows // 8, rows)
        moment = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
        return X.assign(moment=moment), rng.normal(size=rows)[days.astype(int)]
    a, b = rng.random((2, rows))
    if kind == "place":
        return X.assign(a=a, b=b), 2 * np.sin(20 * a) * np.sin(20 * b)
    a, b = (8 * a).astype(int), (8 * b).astype(int)
    return X.assign(a=pd.Categorical(a), b=b), (-1.0) ** (a + b)


def table(kind, seed, sign=1, rows=2000):
    """The effect is 1."""
    X, fine = finely(kind, seed, rows)
    rng = np.random.default_rng([1, seed])
    z = rng.logistic(size=rows) < 0.7 * sign * fine + 0.3 * X.x
    return X, fine + X.x + z + rng.normal(size=rows), z


@pytest.mark.parametrize(
    ("kind", "names"), [("level", "'shop'"), ("day", "'moment (day)'"), ("place", "'a', 'b'")]
)
def test_a_fine_confounder_is_removed_and_named(kind, names):
    fit = light(**LINEAR).fit(*table(kind, 0))
    effect, plain = fit.effect(), fit.comparators()["mean"]["GLM"]
    assert abs(effect.mean - 1) < 3 * effect.sd < 0.4 * (plain - 1)
    assert sorted(fit._record.settings["fields"][0].split(", ")) == names.split(", ")
    assert "fine fields along" in repr(fit)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "sign"), [("level", 1), ("day", -1), ("place", 1), ("table", 1), ("table", -1)]
)
def test_the_interval_is_honest_and_short_whichever_way_it_confounds(kind, sign):
    fits = [light(**LINEAR, seed=k).fit(*table(kind, k, sign)) for k in range(24)]
    errors, sds = np.transpose([(each.effect().mean - 1, each.effect().sd) for each in fits])
    # At a rate of 3%, more false alarms have a probability of 1 in 200.
    assert sum(each.bias_check().doubtful.any() for each in fits) <= 3
    # The oracle's SD is 0.048.
    assert z_score(sign * errors - 0.5 * sds) < 3 and z_score(sign * errors + 0.5 * sds) > -3
    assert z_score((errors / sds) ** 2 - 1) < 3 and sds.mean() < 1.6 * 0.048


@pytest.mark.thorough
@pytest.mark.parametrize("sampling", ["clusters", "weights", "missing", "arms", "binary"])
def test_levels_are_adjusted_for_under_any_sampling(sampling):
    errors = []
    for seed in range(16):
        rng = np.random.default_rng([2, seed])
        X, y, z = table("level", seed)
        given, options, truth = {}, {}, 1
        if sampling == "clusters":
            given["clusters"] = rng.integers(200, size=2000)
            y = y + 0.5 * rng.normal(size=200)[given["clusters"]]
        elif sampling == "weights":
            given["sample_weight"] = rng.uniform(0.3, 2, 2000)
        elif sampling == "missing":
            y, options = y.mask(rng.logistic(size=2000) > X.x + 1.5), {"missing": "model"}
        elif sampling == "arms":
            z = z * rng.integers(1, 3, 2000)
        else:
            y, truth = y - z > 0, 0
        found = light(**LINEAR | options, seed=seed).fit(X, y, z, **given).summary().iloc[0]
        errors.append((found["mean"] - truth) / found.sd)
    assert abs(np.mean(errors)) < 0.5 + 3 / 4 and z_score(np.square(errors) - 1) < 3


@pytest.mark.thorough
@pytest.mark.parametrize("question", ["instrument", "dose", "panel"])
def test_other_questions_get_fields_too(question):
    def error(seed, **options):
        X, fine = finely("place", seed)
        rng = np.random.default_rng([3, seed])
        z = rng.logistic(size=2000) < 0.7 * fine
        noise = fine + rng.normal(size=2000)
        options |= QUICK | {"seed": seed}
        if question == "instrument":
            taken = rng.normal(size=2000) + 2 * z > 1
            fit = BRSInstrument(**options).fit(X, taken + noise, taken, z)
        elif question == "dose":
            dose = 0.7 * fine + rng.normal(size=2000)
            fit = BRSDose(**options).fit(X, dose + noise, dose)
        else:
            period = np.repeat([0, 1], 2000)
            panel = {"treatment": period * np.tile(z, 2), "unit": np.arange(4000) % 2000}
            y = period * np.tile(z + noise, 2)
            fit = BRSDiD(**options).fit(
                pd.concat([X, X], ignore_index=True), y, time=period, **panel
            )
        return (fit.effect().mean - 1) / fit.effect().sd

    errors = [error(seed) for seed in range(12)]
    assert abs(np.mean(errors)) < 0.5 + 3 / 12**0.5 and z_score(np.square(errors) - 1) < 3
    assert error(0, fields=False) > 5


def test_thousands_of_levels_take_one_column_and_new_rows_get_their_own(tmp_path):
    X, y, z = table("level", 0, rows=6000)
    fit = light(**LINEAR).fit(X, y, z)
    assert X.shop.nunique() > 1000 and len(fit._fit.encoder.features) == 2
    fine = finely("level", 0, 6000)[1]
    new = fit.predict(X.assign(x=0.0), outcomes=True)
    assert np.corrcoef(new.iloc[:, 0], fine)[0, 1] > 0.85
    assert abs(new.diff(axis=1).iloc[:, 1].mean() - fit.effect().mean) < fit.effect().sd
    with pytest.warns(BRSWarning, match="not seen in fitting"):
        unseen = fit.predict(X[:1].assign(x=0.0, shop="new"), outcomes=True)
    assert abs(unseen.iloc[0, 0]) < 0.5
    with pytest.raises(ValueError, match="at most 1,000 levels .* 'shop' has more"):
        fit.scorer()
    fit.save(tmp_path / "fit.brs")
    saved = load(tmp_path / "fit.brs")
    pd.testing.assert_frame_equal(saved.bias_check(), fit.bias_check())
    assert list(saved.balance().index) == ["x"] and "along 'shop'" in repr(saved)


def test_without_fields_too_many_levels_are_refused():
    X, y, z = table("level", 0, rows=6000)
    for estimator in light(fields=False), light(preset="paper"), light(folds=1):
        with pytest.raises(ValueError, match="'shop' has .* levels, and without fine fields"):
            estimator.fit(X, y, z)
    with pytest.raises(ValueError, match="'shop' has .* levels"):
        BRSRegressor().fit(X, y)


def test_a_named_field_is_fitted_where_the_search_would_not_look(monkeypatch):
    monkeypatch.setattr("torch_brs.fitting.finding_fields.MOST_FOUND", 0)
    data = table("place", 0)
    assert "fields" not in light(**LINEAR).fit(*data)._record.settings
    assert light(**LINEAR, fields=[("a", "b")]).fit(*data)._record.settings["fields"] == [
        "'a', 'b'"
    ]
    with pytest.raises(ValueError, match="fields names 'c', which is not among"):
        light(fields="c").fit(*data)
    with pytest.raises(ValueError, match="tuple of up to 4 different ones"):
        light(fields=[("a", "a")]).fit(*data)
    with pytest.warns(BRSWarning, match="'fields' was not used"):
        light(**LINEAR, fields="a", folds=1).fit(*data)


def test_what_is_still_found_is_warned_of_by_name():
    with pytest.warns(BRSWarning, match="residuals along '[ab]', '[ab]' show a bias"):
        light(**LINEAR, fields=False).fit(*table("place", 0))


def test_the_second_order_error_is_that_of_the_method_page():
    """With dense matrices, from equations (12) and (13)."""
    X, y, z = confounded(300)
    batch = batch_of((X, y, z))
    rng = np.random.default_rng(0)
    treated = batch.z[0].numpy()
    wave = np.sin(9 * X.a.to_numpy())
    inverse = (treated == np.arange(2)[:, None]) * np.exp(0.5 * wave * [[-1], [1]]) * 2
    errors = np.stack([wave + rng.normal(size=300), 0.3 * wave], 1)
    grid = Grid.fit(Support.linear(torch.eye(5).double()[None, :1]), batch.x.values)
    ones = torch.ones(1, 300).double()
    rows = Rows(ones, torch.tensor(inverse[None]), None)
    supports = [Doubted(torch.arange(1), grid, "field")]
    found = second_order(batch, rows, supports, *torch.tensor(errors.T[:, None]))

    order = permutations(batch.streams, "neighbours", 300, ones.device)
    neighbour = Neighbours.along(grid, batch.x.values, ones, None, order).row[0].numpy()
    a, filtered = inverse[1] - inverse[0], np.eye(300)

    def without_the_effect(matrix):
        return errors - np.outer(treated, a @ matrix @ errors / (a @ matrix @ treated))

    for count in COUNTS:
        hat = np.eye(300)[neighbour[:, :count]].mean(1)
        residual, guess = (filtered @ without_the_effect(filtered)).T
        variance = max(np.sum((a * (hat @ residual)) ** 2), np.sum((residual * (a @ hat)) ** 2))
        prior = max((a @ hat @ guess) ** 2, (a @ hat @ residual) ** 2 - variance)
        filtered = (np.eye(300) - prior / (prior + variance) * hat) @ filtered
    expected = (np.eye(300) - filtered) @ without_the_effect(filtered)
    assert expected[:, 0].std() > 0.4
    np.testing.assert_allclose(torch.cat(found[:2]).T, expected, atol=1e-9)


def test_a_replicates_fields_do_not_depend_on_its_batch():
    def design(n, rng, replicate):
        X, y, z = table("place", replicate, rows=n)
        # One has nothing to find, and one a field along a single covariate.
        return X, [y, X.x + z + rng.normal(size=n), y + 2 * np.sin(30 * X.a)][replicate], z, 1.0

    methods = {"linear": light(**LINEAR)}
    together, apart = (simulate(design, 1200, 3, methods, batch_size=k) for k in (3, 1))
    np.testing.assert_allclose(together.estimates.estimate, apart.estimates.estimate, atol=1e-4)


def test_small_levels_give_least_squares_within_them_before_any_correction():
    X, y, z = table("level", 1, rows=6000)
    rows = pd.DataFrame({"y": y - X.x, "z": 1.0 * z})
    rows -= rows.groupby(X.shop).transform("mean")
    effect = light(**LINEAR, debias=False).fit(X, y, z).effect()
    assert abs(effect.mean - rows.y @ rows.z / (rows.z @ rows.z)) < 1.5 * effect.sd < 0.06


@pytest.mark.filterwarnings("ignore")
def test_copies_of_rows_get_no_field():
    X, y, z = confounded(500)
    fit = light(**LINEAR).fit(X, y, z, frequency_weight=np.arange(500) % 30 + 1)
    assert "fields" not in fit._record.settings and abs(fit.effect().mean - 1) < 0.3


def test_levels_that_mostly_have_one_row_widen_the_interval_and_bring_a_note():
    """Only the other levels tell the effect from what a level's quality does."""
    rng = np.random.default_rng(0)
    level = np.where(rng.random(1500) < 0.8, np.arange(1500) + 60, rng.integers(60, size=1500))
    quality = rng.normal(size=1560)[level]
    z = pd.Series(1.0 * (rng.logistic(size=1500) < 0.8 * quality))
    X = pd.DataFrame({"level": pd.Categorical(level), "x": rng.normal(size=1500)})
    with pytest.warns(BRSWarning, match=r"\d\d% of the rows are alone in their level of 'level'"):
        effect = light(**LINEAR).fit(X, 1.5 * quality + rng.normal(size=1500), z).effect()
    within = z - z.groupby(level).transform("mean")
    assert effect.sd == pytest.approx((within @ within) ** -0.5, rel=0.3)


def test_other_peoples_learners_get_the_columns_that_they_always_got():
    X, y, z = table("day", 0, rows=600)
    X = X.assign(shop=pd.Categorical(np.arange(600) % 120))
    ours, theirs = (light(outcome_learners=[k], draws=20).fit(X, y, z) for k in (GLM(), Ridge()))
    assert (len(ours._fit.encoder.features), len(theirs._fit.encoder.features)) == (4, 122)
    assert len(ours.balance()) == 122
