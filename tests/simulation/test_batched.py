"""Designs in torch, for a whole batch at once."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from torch_brs import BRSDR, Sample, batched, simulate
from torch_brs._support.streams import Stream
from torch_brs.simulation import designs
from torch_brs.simulation.batched import Drawn, Random

PLAIN = ["aipw", "ipw", "regression", "tmle", "oracle-aipw", "oracle-ipw"]


@batched
def schools(n, random, effect=1.0):
    x = random.normal(n, 2)
    z = random.logistic(n) < x[..., 0]
    control = x.sum(-1)
    return {
        "X": x,
        "y": control + effect * z + random.normal(n),
        "treatment": z,
        "truth": {"ate": effect, "att": effect + 0 * x[:, 0, 0]},
        "clusters": 7 * (20 * random.uniform(n)).long(),
        "sample_weight": 1 + random.uniform(n),
        "true_propensity": x[..., 0].sigmoid(),
        "potential_outcomes": (control, control + effect),
    }


def test_the_numbers_follow_their_laws_and_are_independent():
    random = Random(Stream(0), range(200), torch.device("cpu"))
    draws = {"norm": random.normal(5, 5), "uniform": random.uniform(25)}
    draws["logistic"] = random.logistic(25)
    for law, values in draws.items():
        assert stats.kstest(values.flatten(), law).pvalue > 0.001
    flat = np.array([each.flatten().numpy() for each in draws.values()])
    lagged = np.vstack([flat, np.roll(flat, 1, 1), np.roll(flat, 25, 1)])
    assert np.abs(np.corrcoef(lagged) - np.eye(9)).max() < 4 / 5000**0.5


def test_plain_methods_give_on_the_device_what_they_give_on_the_host(monkeypatch):
    copied = []
    samples = Drawn.samples

    def watched(self, with_data=True):
        copied.append(with_data and self.replicates > 1)
        return samples(self, with_data)

    monkeypatch.setattr(Drawn, "samples", watched)
    monkeypatch.setattr("torch_brs.simulation.runner.check_design", lambda *_: None)  # on the host
    runs = simulate(schools, 150, 12, PLAIN)
    assert copied and not any(copied)
    on_host = simulate(lambda n, rng, replicate: runs.data(replicate), 150, 12, PLAIN)
    assert runs.estimates.error.isna().all()
    pd.testing.assert_frame_equal(runs.estimates, on_host.estimates, rtol=1e-7)


def test_a_replicate_is_the_same_in_any_batch_and_after_a_resume(tmp_path):
    light = BRSDR("paper", chains=1, warmup=10, draws=20)
    methods = {"aipw": "aipw", "own": lambda X, y, z: y[z].mean(), "brs": light}
    settings = {"methods": methods, "estimands": ["ate"], "parameters": {"effect": [2.0]}}
    simulate(schools, 150, 2, **settings, out=tmp_path, batch_size=1)
    resumed = simulate(schools, 150, 5, **settings, out=tmp_path).estimates
    pd.testing.assert_frame_equal(resumed, simulate(schools, 150, 5, **settings).estimates)
    assert resumed.error.isna().all() and resumed.estimate.nunique() == 15


def test_only_the_data_set_that_is_unfit_fails():
    @batched
    def sometimes_all_treated(n, random):
        x = random.normal(n, 1)
        z = (random.uniform(n) < 0.5) | (random.uniform(1) < 0.3)
        return x, x[..., 0] + z + random.normal(n), z, 1.0

    runs = simulate(sometimes_all_treated, 50, 15, ["aipw"])
    unfit = [bool(runs.data(k).treatment.all()) for k in range(15)]
    assert runs.estimates.error.str.contains("too few", na=False).tolist() == unfit
    assert 0 < sum(unfit) < 15


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda x: x, "must return \\(X, y"),
        (lambda x: (x[0], x, x > 0, 1.0), "begin with its"),
        (lambda x: (x.numpy(), x, x > 0, 1.0), "got a ndarray"),
    ],
)
def test_what_is_no_batch_is_refused(returned, message):
    runs = simulate(batched(lambda n, random: returned(random.normal(n))), 50, 3, ["aipw"])
    assert runs.estimates.error.str.contains(message).all()


@pytest.mark.parametrize("name", ["sim1", "sim2", "sim3", "sim4"])
def test_a_built_in_design_has_the_law_of_its_namesake(name):
    rows = 40_000
    ours = simulate(f"{name}-batched", rows, 1, [lambda X, y, z: 0.0]).data(0)
    usual = getattr(designs, name)(rows, np.random.default_rng(0))
    assert ours.truth == usual.truth

    def products(X, y, z):
        table = np.column_stack([np.ones(rows), X, y, z, y * z])
        return (table[:, :, None] * table[:, None]).reshape(rows, -1)

    first = products(ours.X, ours.y, ours.treatment)
    second = products(pd.get_dummies(usual.X, drop_first=True).to_numpy(float), *usual[1:3])
    error = np.sqrt((first.var(0) + second.var(0)) / rows)
    assert (np.abs(first.mean(0) - second.mean(0)) <= 4 * error).all()


def test_a_design_that_asks_is_told_its_replicate():
    def from_files(n, rng, replicate, shift):
        return Sample(np.zeros((n, 1)), np.zeros(n), np.arange(n) % 2, replicate + shift)

    runs = simulate(from_files, 20, 3, [lambda X, y, z: 0.0], parameters={"shift": [10]})
    assert runs.estimates.truth.tolist() == [10, 11, 12]
