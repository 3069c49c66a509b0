"""Dense columns, the learner for them, and the representation that follows a reader."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from sklearn.datasets import load_digits
from torch import nn

from tests.helpers import CPU, crossfit_of
from torch_brs import BRSDR, BRSInstrument, BRSRegressor, learners, simulate
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.learners.embeddings import evidence
from torch_brs.learners.embeddings.basis import Basis

QUICK = {"chains": 1, "warmup": 50, "draws": 300, "folds": 3, "seed": 0}
LOADINGS = np.random.default_rng(7).standard_normal((6, 120))


def embedded(n, rng):
    """Six hidden factors in 120 columns. One confounds by a step, and so does age."""
    hidden = rng.standard_normal((n, 6))
    X = pd.DataFrame(0.02 * (hidden @ LOADINGS + 0.4 * rng.standard_normal((n, 120)))).add_prefix(
        "e"
    )
    X["age"] = 40 + 10 * rng.standard_normal(n)
    X["site"] = rng.choice(["north", "south", "west"], n)
    level = np.tanh(3 * hidden[:, 0]) + (X.age.to_numpy() - 40) / 30
    z = (rng.logistic(size=n) < level).astype(int)
    return X, z + 2 * level + (X.site == "west") + 0.5 * rng.standard_normal(n), z, 1.0


@pytest.fixture(scope="module")
def data():
    return embedded(600, np.random.default_rng(0))[:3]


@pytest.fixture(scope="module")
def fit(data):
    return BRSDR(**QUICK).fit(*data)


def test_the_ridge_is_the_process_with_the_greatest_marginal_likelihood(monkeypatch):
    monkeypatch.setattr(evidence, "ITERATIONS", 200)
    rng = np.random.default_rng(0)
    terms = rng.standard_normal((80, 12))
    y = 3 + terms @ (rng.standard_normal(12) * np.repeat([1, 0.3], [4, 8])) + rng.normal(size=80)
    weight = rng.uniform(0.5, 1.5, 80)
    train = np.arange(80) < 60
    weight /= weight[train].mean()

    def covariance(logs):
        """Of the signal, with a nearly flat prior on the intercept, and with the noise."""
        signal = 1e5 + terms * np.repeat(np.exp(logs[:2]), [4, 8]) @ terms.T
        return signal, (signal + np.diag(np.exp(logs[2]) / weight))[:60, :60]

    def deviance(logs):
        return -multivariate_normal(cov=covariance(logs)[1]).logpdf(y[train])

    signal, noisy = covariance(minimize(deviance, np.zeros(3), method="Nelder-Mead").x)
    gain = np.linalg.solve(noisy, signal[:60, 60:]).T
    trains = np.stack([train, ~train])
    ridge = evidence.fit_ridge(*map(torch.tensor, (terms, y, weight, trains)), [4, 8])
    new = torch.tensor(terms[60:])
    np.testing.assert_allclose(ridge.mean(0, new), gain @ y[train], atol=1e-3)
    variance = np.diag(signal[60:, 60:] - gain @ signal[:60, 60:])
    np.testing.assert_allclose(ridge.variance(0, new), variance, rtol=1e-3)


def test_the_graph_finds_classes_that_no_line_separates():
    digits = load_digits()
    points, value = torch.tensor(digits.data), digits.target
    basis = Basis.fit(points[0::2])
    terms = np.insert(basis(points).numpy(), 0, 1, axis=1)

    def unexplained(some):
        slopes = np.linalg.lstsq(some[0::2], value[0::2], rcond=1e-3)[0]
        return np.var(value[1::2] - some[1::2] @ slopes) / np.var(value)

    assert unexplained(terms[:, : 1 + basis.components]) > 0.35
    assert unexplained(np.delete(terms, range(1, 1 + basis.components), 1)) < 0.1


def test_a_basis_ignores_the_order_and_the_repeats_of_rows():
    points = torch.tensor(load_digits().data[:300])
    shuffled = points[np.random.default_rng(0).permutation(450) % 300]
    torch.testing.assert_close(Basis.fit(points)(points), Basis.fit(shuffled)(points))


def test_an_embedding_is_told_from_other_wide_tables(data):
    X, y, z = data
    assert len(prepare(X, y, z).embedding) > 115
    assert "x120" not in prepare(X.iloc[:, :121].to_numpy(), y, z).embedding  # the age
    assert not prepare(X.iloc[:, 30:], y, z).embedding
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((600, 120)) + rng.standard_normal((600, 1)))
    for plain in (table, table + 1000, table.add_prefix("member")):
        assert not prepare(plain, y, z).embedding
    named = table.add_prefix("text_emb_")
    for embedding in (named, table.div(np.linalg.norm(table, axis=1), axis=0)):
        assert len(prepare(embedding, y, z).embedding) == 120
    both = named.join(table[::-1].reset_index(drop=True).add_prefix("title_vec"))
    assert len(prepare(both, y, z).embedding) == 240
    for special in (2 * table[5], 2 * table[5].abs()):
        assert set(named) - set(prepare(named, y + special, z).embedding) == {"text_emb_5"}


def test_the_default_reads_it_and_the_second_stage_finds_the_step(data, fit):
    losses = fit.learner_table().loss["treated"]
    assert list(losses.index[:1]) == ["Embeddings"]
    assert losses.min() < 0.6 * losses["Embeddings"]
    assert abs(fit.effect().mean - 1) < 3 * fit.effect().sd < 0.3
    assert "embedding" in fit.bias_check().index
    assert len(fit.covariates_) == 122


def test_new_rows_pass_through_the_representation(fit):
    X, y, z, _ = embedded(300, np.random.default_rng(1))
    outcomes = fit.predict(X, outcomes=True).to_numpy()
    assert np.mean((y - outcomes[np.arange(300), z]) ** 2) < 0.5  # of which 0.25 is noise
    again = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(again.predict(X.iloc[:5, ::-1]), fit.predict(X)[:5], atol=1e-6)


def test_a_rows_own_outcome_is_not_among_its_features(data):
    X, y, z = data
    noise = np.random.default_rng(0).standard_normal(len(y))
    losses = BRSDR(**QUICK).fit(X, noise, z).learner_table().loss
    assert all(
        losses[arm].min() > 0.97 * noise[z == k].var()
        for k, arm in enumerate(["control", "treated"])
    )


@pytest.mark.thorough
def test_lists_of_learners_and_the_switch_are_respected(data):
    glm = [learners.GLM("ridge")]
    plain = {"metric": "standardized", **QUICK}
    own = BRSDR(outcome_learners=glm, propensity_learners=glm, **plain).fit(*data)
    assert set(own.learner_table().index.unique("learner")) == {"GLM"}
    mixed = BRSDR(outcome_learners=[learners.FastMLP(steps=20)], **QUICK).fit(*data)
    assert mixed.learner_table().loc["propensity"].index[0] == "Embeddings"
    assert list(mixed.learner_table().loc["treated"].index) == ["FastMLP"]
    assert np.isfinite(mixed.predict(data[0][:3])).all()
    named = [learners.Embeddings("e")]
    alone = BRSDR(outcome_learners=named, propensity_learners=named, representation=False, **plain)
    assert set(alone.fit(*data).learner_table().index.unique("learner")) == {"Embeddings"}
    with pytest.raises(ValueError, match="no such column"):
        BRSDR(outcome_learners=[learners.Embeddings(["e0", "f1"])]).fit(*data)
    X, y, _ = data
    regressor = BRSRegressor(named, folds=3, metric="standardized").fit(X, y)
    assert regressor.score(X, y) > 0.7


@pytest.mark.parametrize("role", ["outcome", "propensity"])
def test_it_follows_the_weights(data, role):
    X, y, z = data
    high = (y > y.median()).astype(int) if role == "outcome" else z
    y = high if role == "outcome" else y
    batch = stack(
        [prepare(X.filter(like="e1"), y, z, sample_weight=1 + 8 * high)], [Stream(0)], CPU
    )
    predicted = crossfit_of(learners.Embeddings("e"), batch, role, 2).expected()[0, :, :, 0]
    own = predicted[batch.z[0] * (role == "outcome"), np.arange(len(y))]
    weight = 1 + 8 * np.asarray(high)
    assert np.average(own, weights=weight) == pytest.approx(
        np.average(high, weights=weight), abs=0.04
    )


@pytest.mark.thorough
def test_experiments_instruments_and_studies_use_it(data):
    X, y, z = data
    rng = np.random.default_rng(1)
    offer = rng.random(len(y)) < 0.5
    y = y - z
    trial = BRSDR(**QUICK).fit(X, y + offer, offer, propensity=0.5)
    assert trial.effect().sd < 0.5 * y.std() * 2 / len(y) ** 0.5
    assert trial.predict(X[:50]).mean() == pytest.approx(1, abs=0.25)
    taken = offer & (z == 1)
    late = BRSInstrument(**QUICK).fit(X, y + taken, taken, instrument=offer).effect()
    assert abs(late.mean - 1) < 3 * late.sd < 0.5
    method = BRSDR(chains=1, draws=100, folds=2)
    together, apart = (simulate(embedded, 250, 2, [method], 0, batch_size=k) for k in (2, 1))
    np.testing.assert_allclose(together.estimates.estimate, apart.estimates.estimate, atol=0.03)


@pytest.mark.thorough
def test_a_networks_pictures_and_trunk_get_a_learner_of_their_own():
    digits = load_digits()
    rng = np.random.default_rng(0)
    pictures = digits.images[:700, None] / 16
    level = (digits.target[:700] - 4.5) / 4
    z = rng.logistic(size=700) < level
    y = z + 2 * level + 0.5 * rng.standard_normal(700)
    trunk = nn.Sequential(nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(16, 8))
    network = nn.Sequential(trunk.requires_grad_(False), nn.Linear(8, 1))
    reader = learners.TorchModule(network, reads="inputs", pooled=True, max_steps=40)
    fit = BRSDR(outcome_learners=[reader], **QUICK).fit(None, y, z, inputs=pictures)
    losses = fit.learner_table().loss["treated"]
    assert losses["Embeddings"] < 0.4 * losses["Sequential"]
    assert abs(fit.effect().mean - 1) < 3 * fit.effect().sd < 0.25
    larger = pictures[:9].repeat(2, -1).repeat(2, -2)
    outcomes = [fit.predict(None, inputs=each, outcomes=True) for each in (pictures[:9], larger)]
    np.testing.assert_allclose(*outcomes, atol=1e-3)
