"""Reading data sets together, or ahead of their batch, changes no answer."""

import threading
from unittest.mock import patch

import numpy as np
import pandas as pd

from torch_brs import simulate
from torch_brs.simulation import in_turn, job, runner

ANSWERS = ["replicate", "method", "estimate", "lower", "warnings", "error"]


def design(n, rng):
    """Some replicates have a gap, and some cannot be drawn."""
    X = rng.normal(size=(n, 2))
    z = rng.logistic(size=n) < X[:, 0]
    y = X[:, 0] + z + rng.normal(size=n)
    if (luck := rng.random()) < 0.15:
        raise ArithmeticError("unlucky")
    X[0, 0] = np.nan if luck < 0.4 else X[0, 0]
    return X, y, z, 1.0


def answers():
    return simulate(design, 150, 12, ["glm"], seed=1, batch_size=4).estimates[ANSWERS]


def test_only_the_first_and_the_unusual_data_sets_are_checked_in_full():
    with patch.object(job, "prepare", wraps=job.prepare) as prepare:
        found = answers()
    with_gaps = found.warnings.str.contains("imputed").sum()
    assert with_gaps and prepare.call_count == 1 + with_gaps < found.estimate.count()
    with patch.object(runner, "with_patterns", lambda job, _: job):
        pd.testing.assert_frame_equal(found, answers())


def test_the_next_batch_is_prepared_on_another_thread():
    threads = []
    usual = in_turn.with_studies

    def with_studies(*arguments):
        threads.append(threading.current_thread())
        return usual(*arguments)

    def as_on_a_gpu(*arguments):
        return in_turn.run_in_turn(*arguments[:3], True)

    with (
        patch.object(runner, "run_in_turn", as_on_a_gpu),
        patch.object(in_turn, "with_studies", with_studies),
    ):
        found = answers()
    assert len(threads) == 3 and threading.current_thread() not in threads
    assert found.error.count()
    pd.testing.assert_frame_equal(found, answers())
