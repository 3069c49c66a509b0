"""The batched trees: against scikit-learn, and the fused kernel against the tensor code."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from tests.helpers import CPU, batch_of, confounded, crossfit_of, z_score
from torch_brs._support.streams import Stream
from torch_brs.data.batch import Features, stack
from torch_brs.data.study import prepare
from torch_brs.learners import Boosting
from torch_brs.learners.adapters.rowwise import RowwiseFits
from torch_brs.learners.boosting import fused, learner, trees
from torch_brs.learners.boosting.bins import Bins
from torch_brs.learners.folds import held_out, validation_rows
from torch_brs.learners.roles import make_task, propensity_task


def task_of(batch, role, folds=2):
    train = ~held_out(batch, folds) if folds > 1 else held_out(batch, 1)
    if role == "propensity":
        return propensity_task(batch, train, "it", 1)
    return make_task(batch, role, train, True, "it")


def awkward_batch(rows=400, **sampling):
    """With a category, gaps, a sparse column, and a copy of one, whose splits tie exactly."""
    studies = []
    for seed in range(2):
        X, y, z = confounded(rows, seed)
        X = X.assign(copy=2 * X.a, b=X.b.mask(X.b > 1), rare=(y > y.quantile(0.93)) * X.b)
        studies.append(prepare(X, y, z, **sampling))
    return stack(studies, [Stream(0), Stream(1)], CPU)


@pytest.mark.parametrize("role", ["outcome", "propensity"])
@pytest.mark.parametrize("stride", [1, 3])
def test_the_fused_kernel_grows_the_tensor_codes_trees(role, stride):
    task = task_of(awkward_batch(sample_weight=np.linspace(1, 3, 400)), role)
    _, sample, rules = learner.plan(task, learner._usual_options(task), resamples=2)
    rules = rules._replace(stride=stride, depth=rules.depth - torch.tensor([[0], [1]]))
    expected, found = trees.grow(sample, rules), fused.grow(sample, rules)
    assert torch.equal(found.size, expected.size) and len(found.size.unique()) > 2
    first = int(found.size.min())
    assert torch.equal(found.feature[:, :, :first], expected.feature[:, :, :first])
    assert (found.feature >= sample.numeric).any()
    score = fused.evaluate(found, sample.codes, torch.ones_like(sample.weight).bool())
    torch.testing.assert_close(score, trees.evaluate(expected, sample.codes), atol=1e-12, rtol=0)


@pytest.mark.parametrize("role", ["outcome", "propensity"])
def test_stumps_are_scikit_learns(role):
    """With few distinct values both bin alike, and a stump has one best split."""
    X, y, z = confounded(500)
    task = task_of(batch_of((X[["a", "b"]].round(1), y, z)), role, folds=1)
    options = {"max_depth": 1, "max_iter": 25, "learning_rate": 0.3, "early_stopping": False}
    options |= {"min_samples_leaf": 15, "l2_regularization": 2.0, "max_bins": 255}
    x, y = task.x.values[0].numpy(), task.y[0].numpy()
    if role == "outcome":
        expected = HistGradientBoostingRegressor(**options).fit(x, y).predict(x)
    else:
        expected = HistGradientBoostingClassifier(**options).fit(x, y).decision_function(x)
    found = Boosting(0, options).fit(task).predict(task.x, task.train)[0]
    np.testing.assert_allclose(found[0, 0], expected, atol=1e-4)


def test_many_levels_and_informative_gaps_are_learned_as_well_as_by_scikit_learn():
    rng = np.random.default_rng(0)
    level, x = rng.integers(60, size=3000), rng.normal(size=(2, 3000))
    gap, z = rng.random((2, 3000)) < [[0.2], [0.5]]
    y = rng.normal(size=60)[level] + 2 * gap + (x[0] > 0) * x[1] + 0.5 * rng.normal(size=3000)
    X = pd.DataFrame({"a": np.where(gap, np.nan, x[0]), "b": x[1], "g": level.astype(str)})
    batch = batch_of((X, y, z))
    ours, theirs = (
        crossfit_of(Boosting(0, options), batch, "outcome", 2) for options in ({}, {"tol": 1e-7})
    )
    assert isinstance(theirs.fitted["it"].predictors[0], RowwiseFits)
    assert ours.losses().mean() < theirs.losses().mean()


@pytest.mark.parametrize(
    "options", [{"loss": "absolute_error"}, {"max_leaf_nodes": 5}, {"max_depth": None}]
)
def test_other_options_still_reach_scikit_learn(options):
    fit = Boosting(0, options | {"max_iter": 2}).fit(task_of(batch_of(confounded(60)), "outcome"))
    assert options.items() <= fit.models[0][0].main.get_params().items()


def test_early_stopping_watches_whole_clusters_and_its_share_of_events():
    task = task_of(awkward_batch(clusters=np.arange(400) // 8), "outcome")
    watched = validation_rows(task, 0.2, "it").view(2, 2, 50, 8)
    assert (watched == watched[..., :1]).all() and (watched[..., 0].sum(-1) == 5).all()
    task = task_of(awkward_batch(), "propensity")
    events = [
        (rows * task.y.unsqueeze(1)).sum(-1)
        for rows in (validation_rows(task, 0.2, "it"), task.train)
    ]
    assert ((events[0] - 0.2 * events[1]).abs() <= 1).all()


def test_a_fit_never_reads_its_held_out_outcomes():
    task = task_of(awkward_batch(), "outcome")
    spoiled = replace(task, y=torch.where(task.train[:, 0], task.y, 99.0))
    first, second = (Boosting().fit(t).predict(task.x, ~task.train) for t in (task, spoiled))
    assert all(torch.equal(one[:, 0], other[:, 0]) for one, other in zip(first, second))


def test_rare_values_and_unseen_levels_get_their_own_bins():
    column = torch.tensor([0.0] + [1.0] * 997 + [2.0, 3.0])
    levels = torch.eye(3).repeat(334, 1)[:1000] - 1 / 3
    x = Features(
        torch.cat([column[:, None], levels], 1)[None].double(), [], categories=[range(1, 4)]
    )
    bins = Bins.fit(x, 8)
    assert [len(codes.unique()) for codes in bins(x)[0].T] == [4, 3]
    assert bins(replace(x, values=0 * x.values))[0, 0, 1] == 3


def test_categories_alone_are_enough():
    X = confounded(200)[0]
    y = (X.site == "west") + 0.01 * X.a
    task = task_of(batch_of((X[["site"]], y, (X.site == "west") ^ (X.b > 1))), "propensity")
    mean = Boosting(0).fit(task).predict(task.x, ~task.train)[0][0].sum(0)
    assert np.corrcoef(mean, X.site == "west")[0, 1] > 0.9


@pytest.mark.thorough
def test_on_revenue_that_is_mostly_zero_it_is_no_worse_than_a_constant(monkeypatch):
    """No covariate matters. Losses are out of fold, and in variances of the outcome."""

    def excess(seed):
        rng = np.random.default_rng(seed)
        y = (rng.random(1500) < 0.04) * rng.lognormal(3, 1, 1500)
        batch = batch_of((rng.normal(size=(1500, 8)), y, rng.random(1500) < 0.5))
        found = crossfit_of(Boosting(resamples=0, splines=True), batch, "outcome", folds=5)
        return float((found.mean[0, 0, :, 0] - batch.target[0]).square().mean()) - 1

    shrunk = np.array([excess(seed) for seed in range(10)])
    monkeypatch.setattr(learner, "_shrunk", lambda forest, sample: forest)
    whole = np.array([excess(seed) for seed in range(10)])
    # In about one data set of fifty, the splines still fit a few large values.
    assert np.sort(shrunk)[:-1].mean() < 0.01 and z_score(whole - shrunk) > 3
