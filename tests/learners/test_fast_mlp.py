"""The default's network: its kernels against autograd, and what it must learn."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import batch_of, crossfit_of
from torch_brs.learners import FastMLP
from torch_brs.learners.fast_mlp import fused, interactions, learner, network
from torch_brs.learners.fast_mlp.knots import Knots
from torch_brs.learners.fast_mlp.rows import Rows
from torch_brs.learners.roles import make_task


def mixed(rows, rng):
    columns = {"count": rng.poisson(2, rows), "amount": rng.lognormal(size=rows) ** 2}
    return pd.DataFrame(columns).assign(
        site=rng.choice(list("abcde"), rows), age=rng.normal(size=rows)
    )


def task_of(X, y, z):
    batch = batch_of((X, y, z))
    return make_task(batch, "outcome", batch.everyone.unsqueeze(1), True, "it")


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_the_kernels_take_the_steps_that_autograd_does(family):
    rng = np.random.default_rng(0)
    X = mixed(300, rng)
    y = X.age + rng.normal(size=300)
    task = task_of(X, y if family == "gaussian" else y > 0, rng.integers(2, size=300))
    task = replace(task, weight=torch.tensor(rng.uniform(0.5, 2, (1, 300))))
    knots = Knots.fit(task.x)
    positions = knots.positions(task.x)
    base = pad(knots.line.expand(2, -1).unsqueeze(-1), (0, 3), value=0.3)
    rows = Rows.of(task, task.train, 2).minibatches(0, 6, 64)
    steps = network.Steps(rows, torch.linspace(1, 0.5, 6), torch.full((2, 6), 0.02), 0, family)
    everyone = torch.arange(300).expand(2, -1)
    found = []
    for engine in (network, fused):
        networks = network.Networks.start(knots, task.streams, base, torch.tensor([0.1, -0.2]))
        start = networks.weights.clone()
        engine.train(networks, positions, steps, network.Adam.start(networks, 0.01))
        found.append((networks.weights - start, engine.evaluate(networks, positions, everyone)))
    assert all(each.abs().max() > 1e-3 for each in found[0][0].split(networks.sizes, 1))
    torch.testing.assert_close(found[0], found[1], atol=1e-4, rtol=1e-3)


def test_every_epoch_holds_each_training_row_once_in_an_order_of_its_own():
    rng = np.random.default_rng(0)
    task = task_of(mixed(300, rng), rng.normal(size=300), rng.integers(2, size=300))
    chosen = torch.tensor(rng.random((1, 2, 300)) < 0.6)
    rows = Rows.of(task, chosen, members=2)
    seen = torch.cat([rows.minibatches(done, 10, 64).rows for done in (0, 10)], 1)
    orders = set()
    for copy, own in enumerate(seen):
        expected = chosen[0, copy // 2].nonzero().flatten()
        for epoch in own.split(len(expected))[:-1]:
            assert epoch.sort().values.equal(expected)
            orders.add(tuple(epoch.tolist()))
    assert len(orders) == sum(seen.shape[1] // each for each in rows.length.flatten().tolist())


def excess(X, signal, rng, **options):
    """The out-of-fold squared error of the mean, for noise of variance 1."""
    z = rng.integers(2, size=len(X))
    batch = batch_of((X, signal + rng.normal(size=len(X)), z))
    mean = crossfit_of(FastMLP(**options), batch, "outcome", folds=5).mean[0, 0, :, 0]
    return np.mean(((batch.centre[0] + batch.scale[0] * mean).numpy() - signal) ** 2)


def product_of_waves(rng):
    x = rng.normal(size=(2000, 8))
    return x, 2 * x[:, 0] + 2 * np.sin(3 * x[:, 3]) * np.sin(3 * x[:, 4])


def table_of_codes(rng, dtype):
    a, b = rng.integers(10, size=(2, 4000))
    table = rng.normal(size=(10, 10))
    table = table - table.mean(0) - table.mean(1, keepdims=True) + table.mean()
    X = pd.DataFrame({"a": a, "b": b}).astype(dtype).assign(age=rng.normal(size=4000))
    return X, table[a, b] + X.age.to_numpy()


def oblique_curves(rng):
    x = rng.normal(size=(4000, 12))
    a, b = (x @ np.linalg.qr(rng.normal(size=(12, 2)))[0]).T
    return x, 1.5 * np.sin(2 * a) + 1.5 * np.abs(b)


DESIGNS = {
    "waves": product_of_waves,
    "categories": lambda rng: table_of_codes(rng, "category"),
    "integers": lambda rng: table_of_codes(rng, int),
    "oblique": oblique_curves,
}


@pytest.mark.parametrize("design", DESIGNS)
def test_it_learns_what_has_no_main_effects(design):
    """In each, an additive model leaves an error of 0.8 or more."""
    rng = np.random.default_rng(0)
    assert excess(*DESIGNS[design](rng), rng) < 0.2


def test_it_is_the_search_for_interactions_that_finds_a_product_of_waves(monkeypatch):
    monkeypatch.setattr(interactions, "THRESHOLD", np.inf)
    rng = np.random.default_rng(0)
    assert excess(*product_of_waves(rng), rng) > 0.6


def test_noise_gives_no_interactions():
    generator = torch.Generator().manual_seed(0)
    positions = 31 * torch.rand(20, 1000, 5, generator=generator)
    residual = torch.randn(20, 1000, generator=generator)
    spans = torch.full((20, 5), 32)
    found = interactions.interacting_functions(
        positions, residual, spans, spans, 32 * torch.arange(6), 160
    )
    assert found.any(1).any(1).sum() <= 1


def test_the_tensor_code_learns_as_the_kernels_do(monkeypatch):
    def error():
        rng = np.random.default_rng(0)
        X = mixed(400, rng)
        return excess(X, X.age.abs().to_numpy() * 2 + (X.site == "a"), rng, steps=120)

    with_kernels = error()
    monkeypatch.setattr(learner, "_engine", lambda _: network)
    assert error() == pytest.approx(with_kernels, rel=0.02) and with_kernels < 0.5


def test_positions_interpolate_the_values_and_stay_within_the_knots():
    rng = np.random.default_rng(0)
    X = mixed(500, rng)
    x = task_of(X, rng.normal(size=500), rng.integers(2, size=500)).x
    knots = Knots.fit(x)
    count, _, age, _, site = knots.positions(x)[0].T
    assert count.tolist() == np.unique(X["count"], return_inverse=True)[1].tolist()
    assert site.tolist() == pd.Categorical(X.site).codes.tolist()
    line = np.interp(age, np.arange(32), knots.standardised[0, 2])
    np.testing.assert_allclose(line, (X.age - X.age.mean()) / X.age.std(ddof=0), atol=1e-4)
    beyond = knots.positions(replace(x, values=1e6 * x.values))[0]
    assert beyond.min() == 0 and (beyond.amax(0) < knots.spans[0]).all()


def test_importance_is_the_root_of_the_total_sobol_index():
    rng = np.random.default_rng(0)
    X = mixed(3000, rng)
    task = task_of(X, X.age + 2 * (X.site == "a"), rng.integers(2, size=3000))
    found = FastMLP().fit(task).importance(task.x)[0] * task.scale[0]
    expected = np.sqrt(2) * np.array([0, 0, *[0.8] * 5, 1, 0])
    np.testing.assert_allclose(found, expected, atol=0.2)  # 3 SEs of a mean over 256 rows
