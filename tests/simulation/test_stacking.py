"""A study stacks its replicates, and each still gets what its own fit would give."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from tests.diagnostics.test_remaining_bias import missed
from tests.estimators.table import ESTIMATORS
from tests.fitting.test_device import short
from tests.helpers import confounded, light
from torch_brs import Sample, simulate
from torch_brs.fitting.stack import Stack
from torch_brs.full_check.mock_gpu import MockGpu
from torch_brs.learners.splines import fit as splines

KINDS = list(ESTIMATORS)
SAMPLINGS = {
    "plain": [],
    "weights": ["sample_weight"],
    "counts": ["frequency_weight"],
    "clusters and weights": ["clusters", "sample_weight"],
}


def design(kind, sampling, n, rng):
    """The number of clusters varies, and so does the effective size."""
    case = ESTIMATORS[kind]
    rows = case.table(n, rng)
    columns = {
        "sample_weight": rng.uniform(1, 1.5, n),
        "frequency_weight": 1 + np.arange(n) % 2,
        "clusters": rng.integers(rng.integers(8 * n, 12 * n), size=n),
    }
    arguments = {name: columns[name][rows.id] for name in SAMPLINGS[sampling]}
    truth = dict.fromkeys([case.estimand, f"{case.estimand}[1]", *case.points], 1)
    return Sample(
        rows[["a", "old"]], rows.y, rows.z, truth, groups="old", **case.columns(rows) | arguments
    )


def method_for(kind, estimator):
    return ESTIMATORS[kind].estimator(**estimator.get_params(deep=False))


@pytest.mark.parametrize(
    "sampling", [pytest.param("counts", marks=pytest.mark.thorough), "clusters and weights"]
)
@pytest.mark.parametrize(
    "kind",
    [k if k in ("arms", "dose") else pytest.param(k, marks=pytest.mark.thorough) for k in KINDS],
)
def test_a_replicate_does_not_depend_on_its_batch(kind, sampling, monkeypatch):
    sizes = []
    usual = Stack.fit
    monkeypatch.setattr(
        Stack, "fit", lambda own, some, **more: sizes.append(len(some)) or usual(own, some, **more)
    )
    method = method_for(kind, light(warmup=5, draws=8, repeats=2))
    study = partial(simulate, partial(design, kind, sampling), 500, 3, [method])
    together, alone = study(), study(batch_size=1)
    assert sizes == [3, 1, 1, 1] and together.estimates.error.isna().all()
    pd.testing.assert_frame_equal(together.estimates, alone.estimates, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "sampling"),
    [("arms", "plain"), ("arms", "counts"), *((kind, "clusters and weights") for kind in KINDS)],
)
def test_on_a_gpu_one_more_replicate_adds_few_calls_and_reads(
    nothing_found, kind, sampling, monkeypatch
):
    # All must have enough refusers, or events of each kind, to learn from.
    rows = 300 if kind in ("instrument", "competing events") else 120

    def counted(replicates):
        own = partial(design, kind, sampling), rows, replicates, [method_for(kind, short(1))]
        with MockGpu() as gpu:
            runs = simulate(*own, device="cuda", memory_gb=8)
        assert runs.estimates.error.isna().all()
        return np.array([gpu.calls, gpu.waits.total()])

    monkeypatch.setattr(splines, "_limits", lambda _: splines.Limits(1, 8, 4, 2))
    counted(1)  # a kernel is checked at its first use
    calls, reads = (counted(7) - counted(3)) / 4
    assert calls <= 600 and reads <= 5


def test_a_study_runs_the_checks_of_a_fit_and_records_their_codes(tmp_path):
    def design(n, rng, replicate):
        return *missed("quadratic" if replicate else None, rng, rows=n), 1.0

    linear = light(
        outcome_learners=light().propensity_learners, draws=400, fields=False, debias=False
    )
    runs = simulate(design, 1500, 2, {"linear": linear, "naive": lambda X, y, z: 0}, out=tmp_path)
    for each in (runs, type(runs).load(tmp_path)):
        assert each.notes()["confounding_left"].tolist() == [False, False, True, False]
    assert "have not removed the confounding" in runs.estimates.warnings[2]


@pytest.mark.parametrize("asked", ["ate", "att", "risk_ratio", "ate[True]"])
def test_every_check_runs_whatever_a_study_asks_for(asked):
    def design(n, rng):
        X, y, z = confounded(n, rng)
        return Sample(X, y > np.median(y), z, {asked: 1}, groups=X.b > 0)

    runs = simulate(design, 200, 1, [light(warmup=5, draws=8)])
    assert runs.estimates.error.isna().all() and "check_failed" not in runs.notes()
