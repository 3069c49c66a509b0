"""The correction for an interaction that every learner misses. test_reference.py has the sums."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import batch_of, light, z_score
from torch_brs.fitting import shared_bias
from torch_brs.fitting.missed_interaction import missed_interaction
from torch_brs.learners import GLM


def chequered(rows, seed, sign=1):
    """Two codes interact without main effects. One is a category. The effect is 1."""
    rng = np.random.default_rng(seed)
    a, b = rng.integers(6, size=(2, rows))
    X = pd.DataFrame({"a": pd.Categorical(a), "b": b, "c": rng.normal(size=rows)})
    signal = 0.6 * (-1.0) ** (a + b)
    z = rng.logistic(size=rows) < sign * signal
    return X, signal + X.c + z + rng.normal(size=rows), z


@pytest.mark.thorough
@pytest.mark.parametrize("sign", [1, -1])
def test_it_is_corrected_and_covered_whichever_way_it_confounds(sign, monkeypatch):
    def effects():
        fits = (light(outcome_learners=[GLM()], draws=100, seed=k) for k in range(14))
        found = [fit.fit(*chequered(800, k, sign)).effect() for k, fit in enumerate(fits)]
        return np.transpose([(sign * (each.mean - 1), each.sd) for each in found])

    errors, sds = effects()
    monkeypatch.setattr(shared_bias, "missed_interaction", lambda _, fitted, *rest: 0 * fitted)
    plain = effects()[0]
    assert z_score(plain) > 10 and z_score(errors - plain / 3) < -3 < z_score(errors)
    assert np.abs(errors / sds).max() < 2.5 and sds.mean() < 0.6 * plain.mean()


def _error(batch, residual, imbalance):
    arrays = 0 * residual, residual, np.stack([imbalance, -imbalance])
    return missed_interaction(batch, *(torch.tensor(each[None]) for each in arrays))[0].numpy()


def test_a_cluster_of_copies_says_no_more_than_one_row():
    X, y, z = chequered(600, 0)
    X, residual, imbalance = X[["a", "b"]], (y - X.c - z).to_numpy(), 2.0 * z - 1
    expected = _error(batch_of((X, y, z)), residual, imbalance)
    copy = np.arange(600).repeat(3)
    copies = batch_of((X.iloc[copy].reset_index(drop=True), y.to_numpy()[copy], z[copy]))
    clustered = replace(copies, cluster=torch.tensor(copy[None]))
    assert expected.std() > 0.4
    np.testing.assert_allclose(_error(clustered, residual[copy], imbalance[copy]), expected[copy])
    count = torch.full((1, 600), 3.0, dtype=torch.float64)
    counted = replace(batch_of((X, y, z)), weight=count, count=count)
    people = _error(copies, residual[copy], imbalance[copy])
    np.testing.assert_allclose(_error(counted, residual, imbalance)[copy], people)
    assert np.abs(people - expected[copy]).max() > 0.05
