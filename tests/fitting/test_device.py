"""The whole default on a device: batched, without waiting for it, and prepared for its faults."""

import pickle
import tracemalloc
import weakref
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.base import BaseEstimator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.helpers import CPU, batch_of, confounded, crossfit_of, light, wavy
from tests.questions.curves import CASES
from torch_brs import BRSDR, BRSInstrument, BRSWarning, checkup, learners, simulate
from torch_brs.fitting.fields_by_arm import with_fine_fields
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import make_recipe
from torch_brs.full_check.mock_gpu import GPU, MockGpu, on_gpu
from torch_brs.learners import GLM
from torch_brs.learners.boosting import fused
from torch_brs.learners.folds import held_out
from torch_brs.learners.registry import default_learners
from torch_brs.learners.splines import fit as splines
from torch_brs.simulation import designs
from torch_brs.synthesis.backends import choice

OUT_OF_MEMORY = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
DEVICE_FAULT = RuntimeError("CUDA error: an illegal memory access was encountered")


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.counts[operation.overloadpacket.__name__] += 1
        return operation(*args, **kwargs or {})


@pytest.mark.thorough
def test_one_more_replicate_adds_few_operations_and_no_scikit_learn_fit(monkeypatch, nothing_found):
    """Every scikit-learn fit begins by checking its parameters."""
    fits = []
    monkeypatch.setattr(BaseEstimator, "_validate_params", fits.append)
    counts = []
    for replicates in (1, 3):
        with Operations() as seen:
            runs = simulate("sim1", 300, replicates, ["brs"], batch_size=4)
        assert runs.estimates.error.isna().all()
        counts.append(seen.counts)
    reads = ("_local_scalar_dense", "nonzero", "equal", "_unique2", "_linalg_check_errors")
    assert (counts[1].total() - counts[0].total()) / 2 <= 300
    assert sum(counts[1][name] - counts[0][name] for name in reads) / 2 <= 5
    assert not fits


@pytest.mark.thorough
def test_a_field_costs_a_batch_the_same_however_many_replicates_get_one():
    def counted(replicates):
        batch = batch_of(*[wavy(300, 0)] * replicates)
        batch = replace(batch, streams=batch.streams[:1] * replicates)
        held = held_out(batch, 5)
        crossfits = {"outcome": crossfit_of(GLM(), batch, "outcome", 5)}
        with Operations() as seen:
            assert with_fine_fields(crossfits, batch, held, ())[1].fields
        return seen.counts.total()

    assert counted(4) - counted(2) < 20


def short(steps=2, **options):
    """The default, with so many steps of each loop that has a set length."""
    chosen = {role: default_learners(role, 100, 4) for role in ("outcome", "propensity")}
    for process, boosting, _ in chosen.values():
        process.set_params(steps=steps)
        boosting.set_params(options={"max_iter": steps})
    lists = {f"{role}_learners": each for role, each in chosen.items()}
    settings = {"warmup": steps, "draws": 2 * steps, "chains": 1, "neighbors": 2, "seed": 0}
    return BRSDR(**lists, **settings, device="cuda", backend="torch", memory_gb=8, **options)


@pytest.mark.thorough
def test_on_a_gpu_neither_replicates_nor_steps_make_the_host_wait(monkeypatch, nothing_found):
    def study(replicates, steps):
        monkeypatch.setattr(splines, "_limits", lambda _: splines.Limits(steps, 8, 4, 2))
        with MockGpu() as gpu:
            runs = simulate("sim1", 100, replicates, [short(steps)], device="cuda", memory_gb=8)
        assert runs.estimates.error.isna().all()
        return gpu.calls, gpu.waits.total()

    (calls, waits), wider, longer = study(1, 1), study(4, 1), study(1, 3)
    assert (wider[0] - calls) / 3 <= 300 and (wider[1] - waits) / 3 <= 5
    assert (
        longer[0] > 1.5 * calls and longer[1] <= waits + 2
    )  # Newton's method may take a poll more


@pytest.mark.thorough
def test_on_a_gpu_the_network_trains_without_waiting_and_agrees_with_the_cpu():
    X, y, z = confounded(200)

    def fit(steps, **options):
        network = [learners.FastMLP(steps=steps)]
        both = {"outcome_learners": network, "propensity_learners": network, "metric": "learned"}
        return light(**both, warmup=2, draws=4, backend="torch", **options).fit(X, y, z)

    waits = []
    for steps in (4, 24):
        with MockGpu() as gpu:
            there = fit(steps, device="cuda", memory_gb=8)
        waits.append(gpu.waits.total())
    assert waits[1] <= waits[0] + 2  # another metric may take a poll more to colour
    np.testing.assert_allclose(there.learner_table().loss, fit(24).learner_table().loss, rtol=1e-3)


@pytest.mark.thorough
def test_the_default_learners_give_on_a_gpu_what_they_give_on_a_cpu(monkeypatch):
    monkeypatch.setattr(checkup, "ROWS", 100)
    with MockGpu() as gpu:
        assert "match" in checkup._learners(GPU, "torch")
    assert gpu.calls > 10_000


@pytest.mark.thorough
def test_an_instruments_fit_takes_the_gpus_path():
    X, y, offer = confounded(200)
    taken = offer * (X.b > 0)  # a constant in one arm, and learned in the other
    with MockGpu():
        fit = BRSInstrument(**short(1).get_params(deep=False)).fit(X, y, taken, offer)
        assert on_gpu(fit._fit.learned.by_name["treatment offered"].mean)
        assert not any("dropped" in note for note in fit.warnings_)
    compliance = fit.group_effects(X.b > 0, "compliance")["mean"]
    assert compliance[False] < 0.1 and compliance[True] > 0.9


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["survival", "dose"])
def test_a_curves_fit_takes_the_gpus_path(name):
    case = CASES[name]
    rows = case.table(200)
    options = {"warmup": 1, "draws": 2, "backend": "torch", "memory_gb": 4}
    with MockGpu() as gpu:
        fit = case.fit(rows, options | {"device": "cuda"})
    assert gpu.calls > 1000 and not any("dropped" in note for note in fit.warnings_)
    assert abs(fit.effect().mean - case.truth) < 0.3


@pytest.mark.thorough
def test_an_experiment_with_several_outcomes_takes_the_gpus_path(monkeypatch):
    monkeypatch.setattr("torch_brs.fitting.subsample.LEAST_ARM", 10)
    X, y, z = confounded(300)
    outcomes = {"y": y, "some": y.mask(X.index % 5 == 0)}
    settings = {"outcome_learners": [learners.GLM()], "subset": 250, "draws": 50, "seed": 0}
    on_the_gpu = {"device": "cuda", "backend": "torch", "memory_gb": 4}
    expected = BRSDR(**settings).fit(X, outcomes, z, propensity=0.5).for_outcome("y")
    with MockGpu():
        fit = BRSDR(**settings, **on_the_gpu).fit(X, outcomes, z, propensity=0.5).for_outcome("y")
        assert on_gpu(fit._fit.crossfit.mean)
        np.testing.assert_allclose(fit.predict(X), expected.predict(X), atol=1e-4)
        observed = light(**on_the_gpu, warmup=1, draws=4).fit(X, outcomes, z)
    assert fit.effect().mean == pytest.approx(expected.effect().mean)
    assert observed.outcomes_ == ["y", "some"]


@pytest.mark.thorough
@pytest.mark.parametrize("subset", [None, 100])
def test_a_fit_on_a_gpu_moves_and_is_stored_without_it(subset):
    X, y, z = confounded(150)
    sampling = {"sample_weight": 1 + X.a**2, "clusters": np.arange(150) // 3} if subset else {}
    estimator = short(1, subset=subset, missing="model")
    estimator.outcome_learners[0].set_params(inducing=50 if subset else 100)
    with MockGpu():
        fit = estimator.fit(X, y.mask(X.index % 5 == 0), z, **sampling)
        assert on_gpu(fit._fit.fields["outcome"].sites) and not any(
            "dropped" in w for w in fit.warnings_
        )
        expected, stored = fit.predict(X), pickle.dumps(fit)
        assert not on_gpu(fit.to("cpu")._fit.fields["outcome"].sites) and fit.device == "cpu"
        assert on_gpu(fit.to("cuda")._fit.learned.crossfits.outcome.mean)
        assert not on_gpu(fit._record.means.outcome)
        np.testing.assert_allclose(fit.predict(X), expected, atol=1e-5)
    restored = pickle.loads(stored)
    assert not on_gpu(restored._fit.fields["outcome"].sites)
    np.testing.assert_allclose(restored.predict(X), expected, atol=1e-4)
    assert restored.summary().equals(fit.summary())


def test_auto_passes_over_a_card_that_does_not_work_or_lacks_triton(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(choice, "device_fault", lambda _: "no kernel image is available")
    with pytest.warns(BRSWarning, match="no kernel image.*Running on the CPU"):
        assert choice.choose_device("auto", "auto") == CPU
    monkeypatch.setattr(choice, "device_fault", lambda _: None)
    monkeypatch.setattr(choice, "fault_of", lambda *_: "Triton is not installed")
    with pytest.warns(BRSWarning, match="Triton is not installed.*device='cuda'"):
        assert choice.choose_device("auto", "auto") == CPU
    assert choice.choose_device("auto", "torch") == GPU
    monkeypatch.setattr(choice, "fault_of", lambda *_: None)
    assert [choice.choose_device("auto", name) for name in ("auto", "numba")] == [GPU, CPU]


class Faulty(learners.GLM):
    """Raises whatever ``fault`` returns for the number of data sets in its batch."""

    fault = staticmethod(lambda size: None)

    def fit(self, task):
        if error := self.fault(len(task.y)):
            raise error
        return super().fit(task)


@pytest.mark.parametrize("error", [OUT_OF_MEMORY, MemoryError(), DEVICE_FAULT])
def test_a_fault_of_the_machine_stops_a_fit_and_drops_no_learner(error, data, monkeypatch):
    monkeypatch.setattr(Faulty, "fault", staticmethod(lambda size: error))
    with pytest.raises(type(error), match="Nothing was estimated"):
        light(outcome_learners=[Faulty(), learners.GQM()]).fit(*data)


@pytest.mark.thorough
def test_a_study_halves_its_batch_for_memory_and_stops_at_a_fault(tmp_path, monkeypatch):
    def study(fault, **options):
        monkeypatch.setattr(Faulty, "fault", staticmethod(fault))
        method = light(outcome_learners=[Faulty(), learners.GQM()], draws=20, warmup=0)
        return simulate("sim1", 60, 6, [method], **options).estimates

    sizes = []
    expected = study(lambda size: None)
    halved = study(lambda size: sizes.append(size) or (size > 3 and OUT_OF_MEMORY))
    assert sizes == [6, 3, 3] and np.allclose(halved.estimate, expected.estimate)
    for error in (OUT_OF_MEMORY, DEVICE_FAULT):
        folder, answers = tmp_path / type(error).__name__, iter([None])
        with pytest.raises(type(error), match="same call resumes"):
            study(lambda size, a=answers, e=error: next(a, e), out=folder, batch_size=2)
        assert len(list(folder.glob("parts/*"))) == 1
        resumed = study(lambda size: None, out=folder)
        assert resumed.error.isna().all() and np.allclose(resumed.estimate, expected.estimate)


class PeakMemory(TorchDispatchMode):
    """The most bytes held at once by torch's tensors and NumPy's arrays, seen at each operation."""

    def __init__(self):
        super().__init__()
        self.seen, self.held, self.peak = weakref.WeakSet(), 0, 0

    def release(self, size):
        self.held -= size

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        for storage in (t.untyped_storage() for t in tree_leaves(result) if torch.is_tensor(t)):
            if storage not in self.seen and storage.resizable():  # NumPy's cannot be resized
                self.seen.add(storage)
                self.held += storage.nbytes()
                weakref.finalize(storage, self.release, storage.nbytes())
        self.peak = max(self.peak, self.held + tracemalloc.get_traced_memory()[0])
        return result


def measured_and_estimated(rows, features, estimator):
    sample = designs.sim2(rows, np.random.default_rng(0), q=features)
    tracemalloc.start()
    try:
        with PeakMemory() as memory:
            estimator.fit(*sample[:3])
    finally:
        tracemalloc.stop()
    recipe = make_recipe(estimator.get_params(deep=False), rows, features)
    return memory.peak, memory_needed(recipe, (rows, features), torch.device(estimator.device))


@pytest.mark.thorough
@pytest.mark.parametrize(("rows", "features", "subset"), [(1200, 4, None), (3000, 10, 500)])
def test_the_memory_estimate_is_above_the_measured_peak_and_near_it(rows, features, subset, fitted):
    """The fixture has compiled the sampler, which would otherwise count."""
    estimator = short(subset=subset).set_params(device="cpu", backend="auto", chains=4, draws=50)
    estimator.set_params(neighbors=10).fit(*confounded(120))
    peak, estimate = measured_and_estimated(rows, features, estimator)
    assert peak < estimate < 3 * peak


def test_interrupting_a_study_stops_its_other_threads(monkeypatch):
    calls = []

    def grow(*arguments):
        calls.append(None)
        if len(calls) == 1:
            raise KeyboardInterrupt
        return usual(*arguments)

    usual = fused.grow
    monkeypatch.setattr(fused, "grow", grow)
    torch.set_num_threads(2)
    with pytest.raises(KeyboardInterrupt):
        simulate("sim1", 100, 2, ["brs"])
    assert len(calls) <= 2  # the other thread never reached its second role's trees
