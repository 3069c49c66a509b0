"""A call leaves the process as it found it, and works in threads and in a locked-down container."""

import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import confounded, light, process_state
from torch_brs import BRSWarning, learners
from torch_brs._support.process import leaving_no_trace, processor_time
from torch_brs.diagnostics import convergence

HOMELESS = """
import os
from tests.helpers import confounded, light

before = dict(os.environ)
fit = light(warmup=10, draws=200).fit(*confounded(100))
assert fit.effect().rhat < 1.1 and not fit.warnings_, fit.warnings_
assert fit.to_arviz().posterior.ate.size == 200
assert dict(os.environ) == before
"""


@pytest.mark.thorough
def test_fits_in_two_threads_are_those_of_one_and_leave_no_trace():
    def fit(seed):
        network = learners.TorchModule(
            lambda width: nn.Sequential(nn.Linear(width, 4), nn.Dropout(0.2), nn.Linear(4, 1)),
            max_steps=30,
        )
        chosen = [learners.BayesianMLP(steps=30), network, learners.Boosting(resamples=0)]
        fitted = light(outcome_learners=chosen, folds=2, seed=seed).fit(*confounded(150))
        assert len(fitted.learner_table().loc["treated"]) == 3
        return fitted.effect().draws

    torch.set_num_threads(2)
    before, alone = process_state(), [fit(seed) for seed in (0, 1)]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_allclose(list(pool.map(fit, (0, 1))), alone, atol=1e-6)
    assert process_state() == before


def test_a_thread_that_starts_during_sampling_gets_the_usual_thread_count(data, monkeypatch):
    counts = []

    def count_in_a_new_thread(*_, **__):
        with ThreadPoolExecutor(1) as pool:
            counts.append((torch.get_num_threads(), pool.submit(torch.get_num_threads).result()))
        raise KeyboardInterrupt

    monkeypatch.setattr("torch_brs.synthesis.posterior.Recorder.add", count_in_a_new_thread)
    torch.set_num_threads(2)
    with pytest.raises(KeyboardInterrupt):
        light().fit(*data)
    assert counts == [(1, 2)]


@pytest.mark.parametrize("during", ["synthesis.posterior.Recorder", "effects.draws.NuisanceDraws"])
def test_an_interrupted_fit_gives_its_threads_back(data, monkeypatch, during):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(f"torch_brs.{during}.add", interrupt)
    torch.set_num_threads(2)
    with pytest.raises(KeyboardInterrupt) as kept:  # as a notebook keeps the traceback
        light(debias=False).fit(*data)
    assert kept.traceback and torch.get_num_threads() == 2


def test_a_librarys_variables_are_restored_and_the_users_are_kept(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("USERS_OWN", "old")
    filters = list(warnings.filters)
    with leaving_no_trace():
        os.environ.update(OMP_NUM_THREADS="9", TORCH_CACHE_OF_A_TEST="x", USERS_OWN="new")
        warnings.simplefilter("ignore")
    assert "TORCH_CACHE_OF_A_TEST" not in os.environ and warnings.filters == filters
    assert (os.environ["OMP_NUM_THREADS"], os.environ["USERS_OWN"]) == ("1", "new")


def test_tasks_that_overlap_share_the_processor_time(monkeypatch):
    clock = iter([0.0, 2.0, 10.0, 11.0])
    monkeypatch.setattr(time, "process_time", lambda: next(clock))
    with processor_time() as outer, processor_time() as inner:
        pass
    assert (outer.seconds, inner.seconds) == (2 + 4 + 1, 4)


@pytest.mark.thorough
def test_a_home_folder_that_cannot_be_written(tmp_path, request):
    (tmp_path / "file").touch()  # not even root can make a folder inside a file
    home = str(tmp_path / "file" / "home")
    environment = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "XDG_CONFIG_HOME": home}
    command = [sys.executable, "-c", HOMELESS]
    done = subprocess.run(
        command, env=environment, cwd=request.config.rootpath, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()[-3000:]


def test_no_fit_is_lost_to_a_diagnostic(data, monkeypatch):
    monkeypatch.setattr(convergence, "convergence_warnings", lambda _: 1 / 0)
    with pytest.warns(BRSWarning, match="check of convergence failed .ZeroDivisionError") as seen:
        assert abs(light().fit(*data).effect().mean - 1) < 0.25
    assert seen[0].filename == __file__
