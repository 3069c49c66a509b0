"""A change that should not matter moves no answer further than another seed does."""

from functools import partial

import numpy as np
import pytest

from tests.invariance.suite import CHANGES, LOWERED, TABLES, Table, answers, curve_answers
from torch_brs.learners import FastMLP
from torch_brs.learners.gp import learner as process
from torch_brs.learners.registry import default_learners

pytestmark = pytest.mark.thorough
SEEDS = 5
#: So many SDs between seeds are allowed.
LIMIT = 4
#: So few seeds may agree by chance. Over a dozen, means spread by 0.09 to 0.24 of their SD, and
#: SDs by 3 to 8%. These are the least spreads that are believed.
LEAST_SPREADS = 0.1, 0.04


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    """A policy trains five more networks, whose length the options do not reach."""
    monkeypatch.setattr(FastMLP, "_steps", lambda network, rows, family: network.steps or 150)


def with_large_paths(monkeypatch):
    """Returns the options that go with them. Small tables' folds learn their scales apart."""
    for name, size in LOWERED.items():
        monkeypatch.setattr(f"torch_brs.{name}", size)
    monkeypatch.setattr(process, "would_overfit", lambda rows, features: False)
    chosen = {role: default_learners(role, 10**6, 3) for role in ("outcome", "propensity")}
    chosen["outcome"][-1] = process.GaussianProcess(inducing=100, steps=15, block=100)
    for network, *_ in chosen.values():
        network.set_params(steps=400)
    return {f"{role}_learners": each for role, each in chosen.items()}


def with_small_paths(monkeypatch):
    monkeypatch.setattr(process, "would_overfit", lambda rows, features: True)
    chosen = {role: default_learners(role, 100, 3) for role in ("outcome", "propensity")}
    for first, *_ in chosen.values():
        first.set_params(steps=15, block=100)
    return {f"{role}_learners": each for role, each in chosen.items()}


def distances(changed, by_seed):
    """Of the means and of the SDs' logarithms, in SDs between seeds. Each is (answer,)."""
    sd = by_seed[..., 1].mean(0)
    both = np.concatenate([by_seed, changed[None]])
    for values, least in zip((both[..., 0] / sd, np.log(both[..., 1])), LEAST_SPREADS):
        spread = max(np.sqrt(values[:-1].var(0, ddof=1).mean()), least)
        yield np.abs(values[-1] - values[:-1].mean(0)) / (spread * np.sqrt(1 + 1 / SEEDS))


def assert_invariant(answers, rows):
    by_seed = [answers(Table(rows, {}), seed) for seed in range(SEEDS)]

    def moved(table, seed):
        return {
            feature
            for feature, changed in answers(table, seed).items()
            for distance in distances(changed, np.stack([each[feature] for each in by_seed]))
            if not distance.max() < LIMIT
        }

    for name, change in CHANGES.items():
        # One seed in some dozens lies far out by itself. A fault shows with the next one too.
        if suspects := moved(change(rows), SEEDS):
            assert not suspects & moved(change(rows), SEEDS + 1), name


@pytest.mark.parametrize("paths", [with_small_paths, with_large_paths])
@pytest.mark.parametrize("table", ["continuous", "coarse", "mixed"])
def test_order_counts_units_and_labels_do_not_matter(table, paths, monkeypatch):
    assert_invariant(partial(answers, **paths(monkeypatch)), TABLES[table]())


@pytest.mark.parametrize("table", ["continuous", "mixed"])
def test_nor_do_they_for_curves(table, monkeypatch):
    with_large_paths(monkeypatch)
    assert_invariant(curve_answers, TABLES[table]())
