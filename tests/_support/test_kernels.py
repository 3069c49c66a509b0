"""The kernels' checks cannot pass by accident, and no slower path is taken quietly."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from brs_kernels import layout
from tests.helpers import CPU, confounded, light
from tests.launches import instead_of_launching, launches_of
from tests.questions.curves import CASES
from torch_brs import BRSDR, BRSRegressor, BRSWarning, Sample, simulate, synthesize
from torch_brs._support import kernels, on_gpu, philox
from torch_brs._support.faults import KernelError
from torch_brs._support.kernels import Kernel, fault_of
from torch_brs.cli import main
from torch_brs.full_check.kernels import VARIANTS, briefly_trained, largest_calls
from torch_brs.full_check.mock_gpu import GPU, MockGpu
from torch_brs.learners import GLM
from torch_brs.learners.fast_mlp import fused, triton_training
from torch_brs.synthesis.backends import choice, selfcheck
from torch_brs.synthesis.state import initial_state

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Triton is built for Linux")
ON_THE_MOCK = {"device": "cuda"}
BRIEF = {"warmup": 1, "draws": 4, "neighbors": 2, "chains": 1}


@pytest.fixture(autouse=True)
def nothing_checked():
    fault_of.cache_clear()
    yield
    fault_of.cache_clear()


@pytest.mark.parametrize("kernel", VARIANTS, ids=lambda kernel: kernel.name)
def test_no_check_passes_in_fifty_tries_with_its_launch_switched_off(kernel):
    """Before each try the right answer is freed, for the allocator to hand it out again."""
    arguments = kernel.small_case(CPU, *VARIANTS[kernel][0])
    right = kernel.trial(kernel.tensor_code, *kernels.copied(arguments))

    def trial(function, *own):
        if function is kernel.tensor_code:
            return kernels.copied(right)
        kernels.copied(right)
        return kernel.trial(function, *own)

    with instead_of_launching():
        for _ in range(50):
            with pytest.raises(AssertionError):
                replace(kernel, trial=trial).compare(arguments)


def test_memory_that_holds_the_right_answer_is_poisoned(monkeypatch):
    arguments = philox.KERNEL.small_case(CPU)
    right = philox.KERNEL.tensor_code(*arguments)
    monkeypatch.setattr(torch.Tensor, "new_empty", lambda *_, **__: right.clone())
    with instead_of_launching():
        assert torch.equal(philox.KERNEL.fused(*arguments), right)
        with pytest.raises(AssertionError):
            philox.KERNEL.check(CPU)


def test_two_runs_must_agree_to_the_last_bit_also_in_what_they_overwrite():
    def racing(values):
        values[0] += next(errors)

    kernel = Kernel("racing", racing, racing, None)
    errors = iter([1e-15, 1e-15, 0, 1e-15])
    kernel.repeat((torch.ones(3).double(),))
    with pytest.raises(AssertionError):
        kernel.repeat((torch.ones(3).double(),))


class Tf32(TorchDispatchMode):
    """Cuts the factors of float32 products to ten bits, in gradients too."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm"):
            args = [*args[:-2], *map(self.cut, args[-2:])]
        return operation(*args, **kwargs or {})

    @staticmethod
    def cut(values):
        if values.dtype != torch.float32:
            return values
        return ((values.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


@pytest.mark.thorough
def test_tf32_does_not_make_a_check_reject_a_good_kernel():
    """The CPU's kernels stand in for the GPU's. Neither kind uses TF32."""
    network = replace(triton_training.KERNEL, fused=fused.train)
    in_float32 = replace(network, fused=lambda *given: network.tensor_code(*given))
    in_float32.check(CPU, 32)
    with Tf32():
        network.check(CPU, 32)
        selfcheck.compare_on(
            selfcheck.numba_by_colour, selfcheck.small_problem("gaussian", CPU, 60)
        )
        with pytest.raises(AssertionError):
            in_float32.check(CPU, 32)


def test_the_checks_at_first_use_launch_the_very_variants_that_a_default_study_does():
    calls = largest_calls(CPU, 60, 1, **briefly_trained())
    assert {call.kernel for call in calls} == set(VARIANTS)
    for kernel, variant, arguments, _ in calls:
        assert variant in VARIANTS[kernel]
        checked = launches_of(kernel, kernel.small_case(CPU, *variant))
        assert checked and launches_of(kernel, arguments).keys() <= checked.keys()


def test_an_iteration_of_the_sampler_takes_at_most_fourteen_launches():
    problem = selfcheck.small_problem("bernoulli", CPU, 12)
    sampler = selfcheck.triton_sampler()(problem, initial_state(problem, 4))
    launched = []
    with instead_of_launching(lambda kernel, **_: launched.append(kernel)):
        sampler.start([layout.RERANGE], True, None)
    assert 0 < len(launched) <= 14


@pytest.fixture
def failing(monkeypatch):
    """On the mock GPU, every kernel fails its check."""

    def disagree(*_):
        raise AssertionError("Tensor-likes are not close!")

    monkeypatch.setattr(Kernel, "check", disagree)
    monkeypatch.setattr("torch_brs._support.memory.budget", lambda *_: 2**33)
    with MockGpu():
        yield


def named_in(notes):
    text = " ".join(notes)
    return {kernel.name for kernel in VARIANTS if f"kernel {kernel.name!r}" in text}


def test_each_fallback_is_named_in_every_fits_notes_and_changes_no_number(failing):
    X, y, z = confounded(60)
    estimator = BRSDR(**briefly_trained(), **ON_THE_MOCK, seed=0)
    expected = estimator.set_params(backend="torch", strict=True).fit(X, y, z).learner_table()
    assert not named_in(estimator.warnings_) and not fault_of.cache_info().currsize
    with pytest.warns(BRSWarning, match="GPU kernel 'network training' failed.*not close"):
        estimator.set_params(backend="auto", strict=False).fit(X, y, z)
    assert named_in(estimator.warnings_) == {kernel.name for kernel in VARIANTS}
    np.testing.assert_array_equal(estimator.learner_table().loss, expected.loss)
    again = light(**BRIEF, **ON_THE_MOCK).fit(X, y, z)  # whose checks are not run again
    assert {"sampler", "NNGP factors"} <= named_in(again.warnings_)


def fit_a_dose(**options):
    return CASES["dose"].fit(CASES["dose"].table(60), BRIEF | ON_THE_MOCK | options)


def fit_a_regressor(**options):
    X, y, _ = confounded(60)
    options |= {"metric": "standardized", "device": "cuda"}
    return BRSRegressor([GLM()], **BRIEF, **options).fit(X, y)


def fit_a_synthesis(**options):
    x = np.random.default_rng(0).normal(size=(40, 1))
    return synthesize(x, x[:, 0], x, 0 * x, **BRIEF, **ON_THE_MOCK, **options)


def fit_two_arms(**options):
    return light(**BRIEF, **ON_THE_MOCK, **options).fit(*confounded(60))


@pytest.mark.parametrize("fit", [fit_two_arms, fit_a_dose, fit_a_regressor, fit_a_synthesis])
def test_every_entry_warns_of_a_fallback_and_strict_makes_it_an_error(fit, failing):
    with pytest.warns(BRSWarning) as caught:
        fit()
    assert {"sampler", "graph colouring"} <= named_in(str(each.message) for each in caught)
    with pytest.raises(KernelError, match="GPU kernel '[^']+' failed its check on cuda"):
        fit(strict=True)


def test_strict_drops_no_learner_and_the_command_line_says_what_to_do(failing, tmp_path, capsys):
    X, y, z = confounded(60)
    X.assign(y=y, z=z).to_csv(tmp_path / "t.csv", index=False)
    flags = "--outcome y --treatment z --device cuda --memory-gb 8 --strict"
    assert main(["fit", str(tmp_path / "t.csv"), *flags.split()]) == 1
    said = capsys.readouterr().err
    assert "'Philox uniforms' failed" in said and "Nothing was estimated. Without strict" in said


def with_groups(n, rng):
    """A group's effect needs a whole fit."""
    X, y, z = confounded(n, rng)
    return Sample(X, y, z, {"ate": 1, "ate[True]": 1}, groups=X.a > 0)


def test_a_studys_rows_name_their_own_fallbacks_and_strict_stops_it(failing, tmp_path):
    methods = {"auto": light(**BRIEF), "torch": light(**BRIEF, backend="torch")}
    rows = simulate(with_groups, 60, 1, methods, **ON_THE_MOCK).estimates
    assert rows.error.isna().all() and len(rows) == 4
    for method, warnings in zip(rows.method, rows.warnings.fillna("")):
        assert warnings.count("GPU kernel 'sampler'") == (method == "auto")
    with pytest.raises(KernelError, match="same call resumes"):
        simulate(with_groups, 60, 1, methods, **ON_THE_MOCK, out=tmp_path, strict=True)
    assert not list(tmp_path.glob("parts/*"))
    with pytest.raises(KernelError):
        simulate("sim1", 60, 1, [light(**BRIEF, strict=True)], **ON_THE_MOCK)


def test_a_gpu_that_is_passed_over_is_a_fallback_too(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(choice, "device_fault", lambda _: "no kernel image is available")
    assert "no kernel image" in " ".join(light(draws=20).fit(*confounded(60)).warnings_)
    assert simulate("sim1", 60, 2, ["glm"]).estimates.warnings.str.contains("on the CPU").all()
    with pytest.raises(KernelError, match="no kernel image"):
        simulate("sim1", 60, 2, ["glm"], strict=True)
    with pytest.raises(ValueError, match="strict must be True or False"):
        light(strict="no").fit(*confounded(60))


@pytest.mark.parametrize(
    ("error", "device_after", "is_a_fallback"),
    [
        (RuntimeError("CUDA error: an illegal memory access was encountered"), None, False),
        (torch.OutOfMemoryError("CUDA out of memory"), None, False),
        (RuntimeError("Triton Error [CUDA]: an illegal memory access"), "CUDA error", False),
        (RuntimeError("Triton Error [CUDA]: device kernel image is invalid"), None, True),
    ],
)
def test_a_fault_of_the_device_is_no_fallback(error, device_after, is_a_fallback, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(Kernel, "check", fail)
    monkeypatch.setattr(kernels, "device_fault", lambda _: device_after)
    with on_gpu.using("auto") as fallbacks:
        if is_a_fallback:
            assert not philox.KERNEL.is_trusted(GPU)
        else:
            with pytest.raises(RuntimeError, match="CUDA (error|out of memory)"):
                philox.KERNEL.is_trusted(GPU)
    assert len(fallbacks) == fault_of.cache_info().currsize == is_a_fallback
