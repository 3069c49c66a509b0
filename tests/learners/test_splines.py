"""Adaptive splines, against least squares done the slow way."""

import numpy as np
import pytest
import torch

from brs_kernels.cpu.sparse import LOOKED_AT
from brs_kernels.cpu.splines import ABOVE, FALLING, RISING
from tests.helpers import batch_of, crossfit_of
from torch_brs.learners import Boosting
from torch_brs.learners.splines import knots, pruning


def explained(target, *columns):
    design = np.column_stack(columns)
    return np.square(design @ np.linalg.lstsq(design, target, rcond=None)[0]).sum()


@pytest.mark.parametrize("best_knots", [knots.best_knots, knots.best_knots_anywhere])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_each_kinds_best_knot_is_that_of_least_squares(best_knots, is_sparse):
    rng = np.random.default_rng(0)
    codes = rng.integers(9, size=200)
    if is_sparse:  # as far as its first rows tell
        codes[:LOOKED_AT] = 4
    centres = np.sort(rng.normal(size=9))
    lower_ends = centres - 0.01
    x = centres[codes]
    parent = rng.random(200) * (rng.random(200) < 0.8)
    own = parent * (x > 0)
    residual = parent * np.sin(2 * x) + rng.normal(size=200)
    target = residual + 0.7 * own

    grid = knots.Grid(
        *(torch.tensor(a)[None, None] for a in (np.uint8(codes), lower_ends, centres))
    )
    parents, design = (torch.tensor(each)[None, None] for each in (parent, own))
    places = knots.Places(parents, torch.tensor([[0]]), torch.tensor([[0.7]]).double())
    found = best_knots(grid, torch.tensor(residual)[None], design, places)

    beyond = x - lower_ends[:, None]
    for kind, factors in ((ABOVE, beyond > 0), (RISING, beyond), (FALLING, -beyond)):
        factors = np.maximum(factors, 0)
        enough = np.count_nonzero(parent * factors, 1) >= (8 if kind == ABOVE else 24)
        gains = [explained(target, parent, parent * h) - explained(target, parent) for h in factors]
        assert found.code[0, 0, 0, kind] == np.argmax(gains * enough)
        assert float(found.gain[0, 0, 0, kind]) == pytest.approx(max(gains * enough), rel=1e-3)
    present = explained(0.7 * own, own) - explained(0.7 * own, parent)
    assert float(found.present_gain) == pytest.approx(present, rel=1e-3)


@pytest.mark.parametrize("prune", [pruning.prune, pruning.prune_anywhere])
@pytest.mark.parametrize("most", [3, 9])
def test_pruning_is_backward_elimination(prune, most):
    rng = np.random.default_rng(1)
    design = rng.normal(size=(80, 9)) + rng.normal(size=(80, 1))
    y = design @ [0, 1, 0, 0.5, 0, 0.8, 0.1, 0, 0.6] + rng.normal(size=80)
    cost = rng.uniform(2, 6, 9)
    kept = list(range(9))
    while True:
        whole = explained(y, design[:, kept])
        without = {k: explained(y, design[:, [j for j in kept if j != k]]) for k in kept[1:]}
        worth, weakest = min(((whole - left) / cost[k], k) for k, left in without.items())
        if worth >= 1 and len(kept) <= most:
            break
        kept.remove(weakest)

    covariance = np.linalg.inv(design.T @ design)
    given = covariance, covariance @ design.T @ y, np.ones(9, bool), cost
    coefficient, present = prune(most, *(torch.tensor(each)[None] for each in given))
    assert np.flatnonzero(present[0]).tolist() == kept and 2 < len(kept) < 9
    expected = np.linalg.lstsq(design[:, kept], y, rcond=None)[0]
    np.testing.assert_allclose(coefficient[0, kept], expected)


def bent(n, noise=0.3):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 5))
    z = rng.integers(2, size=n)
    mean = 2 * x[:, 0] * (x[:, 1] > 0.3) + x[:, 2] * x[:, 3] + z * np.maximum(x[:, 0], 0)
    return x, mean + noise * rng.normal(size=n), z, mean


def held_out_error(learner, sample):
    batch = batch_of(sample)
    own_arm = crossfit_of(learner, batch, "outcome", 2).mean[
        0, batch.z[0], range(len(sample[1])), 0
    ]
    return np.mean(((batch.centre + batch.scale * own_arm).numpy() - sample[3]) ** 2)


def test_splines_learn_products_that_trees_cannot_and_keep_improving():
    trees = held_out_error(Boosting(0), bent(1000))
    few, many = (held_out_error(Boosting(0, splines=True), bent(n)) for n in (1000, 6000))
    assert few < trees / 4 and many < few / 3


def test_noise_gets_next_to_no_terms_even_where_it_is_large():
    x, _, z, _ = bent(800)
    y = np.exp(x[:, 0]) * np.random.default_rng(1).normal(size=800)
    fit = crossfit_of(Boosting(0, splines=True), batch_of((x, y, z)), "outcome", 5).fitted["it"]
    terms = (fit.predictors[0].splines.coefficient != 0).sum(1)
    assert terms.double().mean() < 2.5


def test_splines_say_why_they_cannot_go_with_scikit_learns_trees():
    learner = Boosting(0, {"max_features": 0.5}, splines=True)
    with pytest.raises(ValueError, match="splines=True goes only with the options learning_rate"):
        crossfit_of(learner, batch_of(bent(100)), "outcome")
