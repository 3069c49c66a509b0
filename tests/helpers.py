"""Small data sets and light settings that many tests share."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torch_brs import BRSDR
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.learners import GLM, GQM, GPyTorch, PyGAM, Pyro
from torch_brs.learners.crossfit import cross_fit
from torch_brs.learners.folds import held_out

CPU = torch.device("cpu")


def run_driver(script, *arguments, **environment):
    command = [sys.executable, script, *arguments]
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.endswith("ok\n"), done.stderr[-3000:]


def confounded(n, seed=0):
    """The effect is 1 + b, so 1 on average; the raw difference of means is near 2.2."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"])
    X["site"] = pd.Categorical(rng.choice(["north", "south", "west"], n))
    z = (rng.logistic(size=n) < 0.7 * X.a).astype(int).rename("z")
    y = 2 * X.a + (X.site == "west") + z * (1 + X.b) + 0.5 * rng.standard_normal(n)
    return X, y.rename("y"), z


def campaign(n, seed=0):
    """Three arms by a multinomial logit. Mail's effect is 1 + b, and a call's is 2."""
    rng = np.random.default_rng(seed)
    X = confounded(n, rng)[0]
    utility = np.column_stack([0 * X.a, 0.6 * X.a + 0.2, 0.4 * X.b - 0.4 * X.a])
    z = pd.Series(np.array(["none", "mail", "call"])[(utility + rng.gumbel(size=(n, 3))).argmax(1)])
    y = 2 * X.a + (z == "mail") * (1 + X.b) + (z == "call") * 2 + 0.5 * rng.standard_normal(n)
    return X, y.rename("y"), z.rename("z")


def wavy(n, seed):
    """A confounder that no straight line sees. The effect is 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    wave = np.cos(2 * x[:, 0])
    z = rng.logistic(size=n) < wave
    return x, wave + x[:, 1] + z + 0.3 * rng.normal(size=n), z


def light(**options):
    settings = {
        "outcome_learners": [GLM("ridge"), GQM("ridge")],
        "propensity_learners": [GLM("ridge")],
        "metric": "standardized",
        "chains": 1,
        "warmup": 50,
        "draws": 250,
        "seed": 0,
    }
    return BRSDR(**settings | options)


def learner_case(role, learner):
    """Those that other packages train take longer."""
    is_slow = isinstance(learner, GPyTorch | Pyro | PyGAM)
    return pytest.param(role, learner, marks=[pytest.mark.thorough] if is_slow else [])


def batch_of(*samples):
    streams = [Stream(0).child(k) for k in range(len(samples))]
    return stack([prepare(*sample[:3]) for sample in samples], streams, CPU)


def crossfit_of(learner, batch, role, folds=1):
    return cross_fit({"it": learner}, batch, role, held_out(batch, folds), [])


def z_score(differences):
    """The mean of independent differences along the first axis, in its standard errors."""
    values = np.asarray(differences, float)
    return values.mean(0) / (values.std(0, ddof=1) / np.sqrt(len(values)))


def assert_same_effect(first, second, errors=4):
    """Two posterior means agree within Monte Carlo standard errors."""
    error = np.hypot(first.sd / first.ess**0.5, second.sd / second.ess**0.5)
    assert abs(first.mean - second.mean) < errors * error


def process_state():
    """What a call must leave as it found it."""
    with ThreadPoolExecutor(1) as pool:
        threads = torch.get_num_threads(), pool.submit(torch.get_num_threads).result()
    random_states = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
    return threads, random_states, list(warnings.filters), sys.stdout, dict(os.environ)
