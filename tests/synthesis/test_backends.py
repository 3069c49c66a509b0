"""Every back end does what the torch one does, on the same noise."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from brs_kernels.cpu.chain import REBUILD
from tests.fake_cuda import FakeCuda
from tests.helpers import CPU, assert_same_effect, light, run_driver
from torch_brs import BRSDR, check
from torch_brs._support import on_gpu
from torch_brs.full_check.mock_gpu import GPU
from torch_brs.learners import MLP, BayesianMLP, GaussianProcess
from torch_brs.synthesis import steps
from torch_brs.synthesis.backends import choice
from torch_brs.synthesis.backends.numba_backend import NumbaSampler
from torch_brs.synthesis.backends.selfcheck import (
    ALL_MOVES,
    compare_on,
    numba_by_colour,
    small_problem,
)
from torch_brs.synthesis.backends.torch_backend import TorchSampler
from torch_brs.synthesis.state import initial_state

FAMILIES = ["gaussian", "bernoulli"]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("chains", "learners"), [(1, 3), (3, 1), (5, 3), (3, 5), (1, 5)])
def test_numba(family, chains, learners):
    compare_on(numba_by_colour, small_problem(family, CPU, 120, learners, chains == 5), chains)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("chains", [1, 4])
def test_numba_with_powers(family, chains):
    compare_on(numba_by_colour, small_problem(family, CPU, 120, tempered=True), chains)


def test_the_comparison_notices_a_wrong_back_end():
    with pytest.raises(AssertionError):
        compare_on(
            lambda p, s: numba_by_colour(replace(p, over_relaxation=1.79), s),
            small_problem("gaussian", CPU),
        )


def test_float32_innovations_do_not_drift():
    problem = small_problem("gaussian", CPU)
    sampler = NumbaSampler(problem, initial_state(problem, 4))
    sampler.start((ALL_MOVES * 999)[: 50 * REBUILD - 1], False, ThreadPoolExecutor(1))()
    state = sampler.state()
    exact = steps.innovations(problem, state.weights.double(), state.range_index)
    assert (
        (state.innovation - exact) / state.field_variance.sqrt().unsqueeze(1)
    ).abs().max() < 1e-3


def run(script, *arguments, **environment):
    run_driver(Path(__file__).with_name(script), *arguments, **environment)


@pytest.mark.thorough
@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"])
def test_vector_code_without_avx512(features, tmp_path):
    if features and "avx2" not in torch.backends.cpu.get_cpu_capability().lower().replace(
        "512", "2"
    ):
        pytest.skip("needs AVX2")
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    run("permute_driver.py", NUMBA_CACHE_DIR=str(tmp_path), **target)


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="Triton is built for Linux")
class TestTriton:
    @pytest.mark.parametrize(
        "case",
        [
            ("match", "gaussian"),
            ("match", "bernoulli"),
            ("shared",),
            ("many_iterations",),
            ("without_each_kernel",),
        ],
    )
    def test_in_the_interpreter(self, case):
        run("triton_driver.py", *case, TRITON_INTERPRET="1")

    @pytest.mark.parametrize("capability", ["80", "90"])
    def test_compiles(self, capability):
        run("triton_driver.py", "build", capability, TRITON_INTERPRET="0")


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tempered", [False, True])
def test_the_torch_step_stays_on_the_device(family, tempered):
    """Fake CUDA tensors refuse to meet CPU ones, and have no values for the host to wait for."""
    problem, gpu = small_problem(family, CPU, rows=12, tempered=tempered), FakeCuda()
    sampler = TorchSampler(problem, initial_state(problem, 2))
    for holder in (sampler, sampler.source):
        vars(holder).update({name: gpu.move(value) for name, value in vars(holder).items()})
    with gpu.mode, gpu:
        block = sampler.start(ALL_MOVES[1:], True, None)()
        with pytest.raises(RuntimeError):
            block.eta.sum().item()
        with pytest.raises(RuntimeError):
            block.eta + torch.ones(problem.rows)
    assert {t.device.type for t in (*block, *sampler.state())} == {"cuda"}


@needs_cuda
class TestOnCuda:
    def test_triton_passes_its_check(self):
        problems = [small_problem(family, GPU) for family in FAMILIES]
        with on_gpu.using("auto", strict=True):
            assert choice.choose_backend("auto", problems, 2).__name__ == "TritonSampler"

    def test_the_installation_passes_its_check(self):
        assert "failed" not in set(check().status)

    def test_triton_with_a_launch_for_each_colour(self):
        from torch_brs.synthesis.backends.triton_backend import TritonSampler

        compare_on(
            TritonSampler, small_problem("gaussian", torch.device("cuda"), 20_000), 1, ALL_MOVES[:1]
        )

    @pytest.mark.parametrize("backend", ["torch", "triton"])
    def test_a_fit_agrees_with_the_cpu(self, data, backend):
        effects = [
            light(device=d, backend=b).fit(*data).effect()
            for d, b in (("cpu", "auto"), ("cuda", backend))
        ]
        assert_same_effect(*effects)

    def test_learners_use_the_device(self, data):
        learners = [MLP(), BayesianMLP(steps=100), GaussianProcess()]
        fit = BRSDR(outcome_learners=learners, device="cuda", seed=0).fit(*data)
        assert abs(fit.effect().mean - 1) < 4 * fit.effect().sd
        assert fit.predict(data[0]).corr(data[0].b) > 0.9
