"""Studies that would give a confident wrong summary."""

import sys
from types import ModuleType

import numpy as np
import pytest

from torch_brs import BRSWarning, Sample, batched, simulate
from torch_brs.simulation.runs import Runs


def design(n, rng):
    z = np.arange(n) % 2 == 0
    return rng.normal(size=(n, 1)), z + rng.normal(size=n), z, 1.0


def naive(X, y, z):
    return y[z].mean() - y[~z].mean()


class Shifted:
    def __init__(self, shift):
        self.shift = shift

    def __call__(self, X, y, z):
        return naive(X, y, z) + self.shift


def study(method, replicates=4, **options):
    return simulate(design, 40, replicates, {"mine": method, "naive": naive}, **options)


def test_a_change_in_an_imported_module_is_refused(tmp_path, monkeypatch):
    module = ModuleType("helpers_of_mine")
    monkeypatch.setitem(sys.modules, module.__name__, module)

    def method(X, y, z):
        import helpers_of_mine

        return helpers_of_mine.estimate(X, y, z)

    module.estimate = naive
    study(method, out=tmp_path)
    module.estimate = Shifted(1)
    with pytest.raises(ValueError, match="'mine' now answers.*rerun="):
        study(method, 8, out=tmp_path)


def test_a_method_is_judged_by_its_answers_and_not_by_its_text(tmp_path):
    study(Shifted(0), out=tmp_path)
    assert len(study(naive, 6, out=tmp_path).estimates) == 12
    with pytest.raises(ValueError, match="'mine' now answers"):
        study(Shifted(0.01), 8, out=tmp_path)


@pytest.mark.parametrize("in_a_new_call", [False, True])
def test_rerun_replaces_one_methods_rows(tmp_path, in_a_new_call):
    runs = study(Shifted(5), out=tmp_path)
    if in_a_new_call:
        runs = study(Shifted(0), out=tmp_path, rerun="mine")
    else:
        runs = runs.rerun("mine", Shifted(0))
    expected = study(Shifted(0)).estimates
    assert runs.estimates.equals(expected) and Runs.load(tmp_path).estimates.equals(expected)


def test_a_seed_inside_the_design_is_noticed():
    with pytest.warns(BRSWarning, match="same outcomes in every replicate"):
        simulate(lambda n, rng: design(n, np.random.default_rng(0)), 40, 3, [naive])


def test_randomness_from_outside_the_stream_is_noticed():
    with pytest.warns(BRSWarning, match="other data each time"):
        simulate(lambda n, rng: design(n, np.random.default_rng()), 40, 3, [naive])


def test_a_batched_design_that_mixes_its_replicates_is_refused():
    @batched
    def mixing(n, random):
        y = random.normal(n)
        return random.normal(n, 1), y - y.mean(), random.normal(n) > 0, 0.0

    with pytest.raises(ValueError, match="first dimension"):
        simulate(mixing, 40, 8, ["aipw"])


def test_a_coverage_that_has_not_varied_yet_does_not_stop_a_study():
    runs = simulate(design, 40, 200, {"wide": lambda X, y, z: (1, -9, 9)}, mcse={"coverage": 0.005})
    assert len(runs.estimates) == 200


def test_an_estimand_that_is_not_answered_is_no_failure():
    def two_truths(n, rng):
        return Sample(*design(n, rng)[:3], {"ate": 1.0, "att": 1.0})

    methods = {"one": lambda X, y, z: {"ate": naive(X, y, z)}, "both": "regression"}
    rows = simulate(two_truths, 40, 25, methods).estimates
    assert rows.error.isna().all() and rows.method.value_counts()[["one", "both"]].tolist() == [
        25,
        50,
    ]
