"""Users' methods: batched ones, their further values, and the level of their intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy.stats import norm

from tests.helpers import light
from tests.simulation.test_batched import schools
from torch_brs import BRSWarning, batched, simulate
from torch_brs.full_check.mock_gpu import MockGpu
from torch_brs.simulation.runs import Runs


def linear(n, rng):
    X = rng.standard_normal((n, 2))
    z = rng.logistic(size=n) < X[:, 0]
    return pd.DataFrame(X), X.sum(1) + z + rng.standard_normal(n), z, 1.0


@batched
def least_squares(X, y, z):
    design = torch.cat([z.unsqueeze(2), torch.ones_like(X[..., :1]), X], 2)
    inverse = torch.linalg.inv_ex(design.mT @ design).inverse
    slopes = inverse @ design.mT @ y.unsqueeze(2)
    noise = (y - (design @ slopes)[..., 0]).square().sum(1) / (y.shape[1] - design.shape[2])
    return {
        "estimate": slopes[:, 0, 0],
        "se": (noise * inverse[:, 0, 0]).sqrt(),
        "extras": {"noise": noise, "terms": design.shape[2]},
    }


def by_statsmodels(X, y, z):
    fit = sm.OLS(y, np.column_stack([z, np.ones(len(y)), X])).fit()
    extras = {"noise": fit.scale, "terms": len(fit.params)}
    return {"estimate": fit.params[0], "se": fit.bse[0], "extras": extras}


@pytest.mark.parametrize("design", [linear, schools])
def test_a_batched_method_gives_what_statsmodels_does_and_its_extras_are_stored(design, tmp_path):
    found = [
        simulate(design, 80, 9, {"ols": method}, estimands="ate", out=tmp_path / str(k))
        for k, method in enumerate((least_squares, by_statsmodels))
    ]
    pd.testing.assert_frame_equal(found[0].estimates, found[1].estimates)
    pd.testing.assert_frame_equal(Runs.load(tmp_path / "0").extras, found[1].extras)
    assert list(found[0].extras) == ["noise", "terms"] and found[0].extras.noise.nunique() == 9


def test_it_runs_on_the_device_with_no_read_for_each_replicate():
    waits = []
    for replicates in (20, 60):
        with MockGpu() as gpu:
            options = {"estimands": "ate", "device": "cuda", "backend": "torch", "memory_gb": 1}
            runs = simulate(schools, 50, replicates, [least_squares], **options)
        assert runs.estimates.error.isna().all()
        waits.append(gpu.waits.total())
    assert waits[0] == waits[1]


def test_it_gets_the_samples_parts_and_its_own_random_numbers_in_any_batch():
    @batched
    def noisy(X, y, z, random, sample_weight, potential_outcomes):
        X += 1  # which no other method may see
        effect = potential_outcomes[1] - potential_outcomes[0]
        return (sample_weight * effect).sum(1) / sample_weight.sum(1) + random.normal()

    first, second = (
        simulate(schools, 30, 40, methods, estimands="ate", batch_size=size).estimates
        for methods, size in (([noisy, "aipw"], 40), ([noisy, "aipw", by_statsmodels], 7))
    )
    pd.testing.assert_frame_equal(
        first, second.query("method != 'by_statsmodels'").reset_index(drop=True)
    )
    assert 0.6 < first.estimate[first.method == "noisy"].std() < 1.4


def test_one_that_mixes_its_replicates_is_refused():
    with pytest.raises(ValueError, match="otherwise alone than in a batch"):
        simulate(linear, 50, 4, {"mixing": batched(lambda X, y, z: (y - y.mean()).mean(1) + 1)})
    with pytest.warns(BRSWarning, match="Have it take random"):
        simulate(linear, 50, 4, {"stray": batched(lambda X, y, z: torch.rand(len(y)))})


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (batched(lambda X, y, z: y), "one number for each replicate"),
        (lambda X, y, z: {"estimate": 1, "extras": {"model": "lasso"}}, "dict of single numbers"),
    ],
)
def test_an_answer_of_the_wrong_form_is_a_failure_that_says_so(method, message):
    with pytest.warns(BRSWarning, match=message):
        assert simulate(linear, 50, 2, {"it": method}).estimates.error.notna().all()


def test_extras_that_are_not_finite_are_stored_and_follow_a_rerun(tmp_path):
    def method(value):
        return lambda X, y, z: {"estimate": 1.0, "extras": {"value": value, "flag": True}}

    runs = simulate(linear, 50, 2, {"aipw": "aipw", "mine": method(np.inf)}, out=tmp_path)
    assert Runs.load(tmp_path).extras.value.fillna(0).tolist() == [0, np.inf] * 2
    assert runs.rerun("mine", method(2.0)).extras.value.fillna(0).tolist() == [0, 2] * 2


def test_every_kind_of_method_gives_intervals_of_the_studys_level(tmp_path):
    def own(X, y, z, level):
        return 0, -norm.ppf((1 + level) / 2), norm.ppf((1 + level) / 2)

    methods = {"own": own, "se": by_statsmodels, "batched": least_squares, "aipw": "aipw"}
    methods |= {"glm": "glm", "synthesis": light(draws=2000)}
    usual, half = (
        simulate(linear, 300, 2, methods, level=level, out=tmp_path / str(level))
        for level in (0.95, 0.5)
    )
    ratios = half.summary().length / usual.summary().length
    assert ratios.to_numpy() == pytest.approx(norm.ppf(0.75) / norm.ppf(0.975), rel=0.1)
    loaded = Runs.load(tmp_path / "0.5")
    assert loaded.level == 0.5 and loaded.summary("model_se").model_se["own"] == pytest.approx(1)
    loaded.report(tmp_path / "page.html")
    assert "Intervals are 50% ones" in (tmp_path / "page.html").read_text("utf-8")
    with pytest.raises(ValueError, match="level is 0.5 there"):
        simulate(linear, 300, 2, methods, out=tmp_path / "0.5")


def test_a_functions_own_default_level_stands_unless_the_study_has_another():
    def method(X, y, z, level=0.9):
        return level

    found = [simulate(linear, 50, 1, [method], **each) for each in ({}, {"level": 0.8})]
    assert [each.estimates.estimate[0] for each in found] == [0.9, 0.8]
    with pytest.raises(ValueError, match="between 0 and 1"):
        simulate(linear, 50, 1, [method], level=95)
