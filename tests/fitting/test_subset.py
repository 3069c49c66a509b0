"""A synthesis that is fitted to a subset, against the full fit."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import confounded, light, z_score
from torch_brs import load
from torch_brs._support.streams import Stream
from torch_brs.fitting import subset
from torch_brs.fitting.recipe import make_recipe
from torch_brs.synthesis import extension
from torch_brs.synthesis.driver import sample
from torch_brs.synthesis.model import Settings, build_model
from torch_brs.synthesis.posterior import Recorder


@pytest.mark.thorough
def test_a_subset_gives_the_full_fits_estimates_and_widths():
    """Paired over 12 data sets. The width is within 10% by a margin of four standard errors.

    It is not equal: a subset's rows take their weights from neighbours, which adds a few percent.
    """
    shifts, ratios = [], []
    for seed in range(12):
        data = confounded(1500, seed)
        full, part = (
            light(subset=size, chains=4, draws=80, seed=seed).fit(*data).effect()
            for size in (None, 400)
        )
        shifts.append((part.mean - full.mean) / full.sd)
        ratios.append(np.log(part.sd / full.sd))
    assert abs(z_score(shifts)) < 4 and np.std(shifts) < 0.2
    assert z_score(np.add(ratios, 0.1)) > 4 and z_score(np.subtract(ratios, 0.1)) < -4


def test_all_that_a_fit_answers_covers_every_row(tmp_path, monkeypatch):
    monkeypatch.setattr(extension, "ROWS_AT_ONCE", 250)
    X, y, z = confounded(700)
    fit = light(subset=200, chains=4, draws=70).fit(X, y, z)
    assert fit.effect().draws.size == 280 and fit._record.settings["subset"] == 200
    nuisances = fit.nuisances()
    assert (nuisances.iloc[:, 1] - nuisances.iloc[:, 0]).corr(X.b) > 0.95
    assert nuisances.propensity.corr(X.a) > 0.9 and fit.predict(X).corr(X.b) > 0.95
    groups = fit.group_effects(X.b > 0)
    assert (np.abs(groups["mean"] - (1 + X.b).groupby(X.b > 0).mean()) < 4 * groups.sd).all()
    fit.save(tmp_path / "fit.brs")
    assert load(tmp_path / "fit.brs").summary().equals(fit.summary())
    with pytest.raises(ValueError, match="subset must be a whole number of at least 100"):
        light(subset=10).fit(X, y, z)


def test_threads_that_share_the_blocks_change_nothing(monkeypatch):
    monkeypatch.setattr(extension, "ROWS_AT_ONCE", 50)
    data, draws = confounded(300), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        with torch.inference_mode():
            draws.append(light(subset=100, draws=8).fit(*data).effect().draws)
    np.testing.assert_allclose(*draws, atol=1e-5)


def test_the_extension_draws_what_the_sampler_predicts():
    """With the other rows predicted inside the sampler or after it. Chains are independent."""
    rng = np.random.default_rng(0)
    x, y, mean = (torch.tensor(rng.normal(size=(1, 60, *tail))) for tail in ((2,), (), (2,)))
    inputs = x, y + mean[..., 0], mean, 0.3 + 0 * mean, (torch.arange(60) < 40)[None], "gaussian"
    settings = Settings(chains=40, warmup=100, draws=40, at_means=True)
    whole, deferred = (build_model(*inputs, settings, [Stream(0)], defer=d) for d in (False, True))
    expected = torch.cat([blocks[0].eta for blocks, _ in sample([whole], settings)], 2)[0]
    recorder = Recorder(deferred, settings)
    for (block,), fields in sample([deferred], settings, snapshots=40):
        recorder.add(block, fields[0])
    found = (
        extension.extend(deferred, recorder.fields(), torch.ones(1))
        .eta[0]
        .view(40, 40, 60)
        .transpose(0, 1)
    )
    for moment in (lambda eta: eta, lambda eta: (eta - expected.mean((0, 1))) ** 2):
        by_chain = (moment(found) - moment(expected)).mean(1)
        assert np.abs(z_score(by_chain)).max() < 5


def test_the_subset_is_of_the_rows_inside_and_grows_for_rare_events():
    inside = (torch.arange(20_000) % 2 == 0).expand(1, 3, -1)
    y = (torch.arange(20_000) % torch.tensor([[4], [80], [2000]]) == 0).double()[None]
    chosen = subset.choose(inside, y, "bernoulli", 1000, [Stream(0)])
    assert chosen.sum(-1).tolist() == [[1000, 2000, 5000]] and not (chosen & ~inside).any()
    assert abs(chosen[0, 0, :10_000].sum() - 500) < 4 * 250**0.5


def test_the_subset_grows_with_the_root_of_the_rows_or_of_the_people_counted():
    sizes = [make_recipe({}, rows, 3).subset for rows in (2000, 2001, 4_000_000)]
    assert sizes == [None, 2000, 20_000]
    assert make_recipe({}, 9000, 3, effective_size=1e9).subset is None
    assert make_recipe({"preset": "paper"}, 9000, 3).subset is None


def test_a_subset_of_counted_rows_is_not_trusted_as_so_many_people():
    """Outcome and treatment are coin tosses, of which each of 40 cells has 1,000."""
    tosses = np.random.default_rng(0).integers(0, [40, 2, 2], (40_000, 3))
    table = pd.DataFrame(tosses, columns=["cell", "z", "y"]).value_counts().reset_index()
    table = table.astype({"cell": "category"})
    fit = light(draws=40, subset=200).fit(table, "y", "z", frequency_weight="count")
    assert fit.nuisances().std().max() < 0.05
    assert abs(fit.effect().mean) < 3 * fit.effect().sd < 4 * 40_000**-0.5


@pytest.mark.parametrize("debias", [True, False])
def test_scoring_a_chain_at_a_time_changes_no_draw(debias, monkeypatch):
    def fit():
        estimator = light(chains=3, draws=20, debias=debias)
        return estimator.fit(*confounded(200), clusters=np.arange(200) // 2)._record.draws

    together = fit()
    monkeypatch.setattr("torch_brs.effects.draws.MANY_ROWS", 100)
    for name, draws in fit().items():
        np.testing.assert_allclose(draws, together[name], atol=1e-5)
