"""Count what a study would ask of a GPU, on a mock of one.

The default runs on Simulation 1 with 1,000 rows. Triton kernels are counted, not run: the sampler's
give zeros, and the others are replaced by their CPU versions. Traffic is the size of the tensors of
each operation or kernel. A view is no operation.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import MagicMock, patch

import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from torch_brs import simulate
from torch_brs._support import kernels
from torch_brs.full_check.mock_gpu import MockGpu
from torch_brs.learners.boosting import fused as fused_trees
from torch_brs.learners.boosting import histograms, splits, triton_forests
from torch_brs.learners.fast_mlp import fused, triton_training
from torch_brs.learners.gp import curvature
from torch_brs.learners.splines import knots, pruning, terms
from torch_brs.nngp import factors
from torch_brs.synthesis.backends import triton_backend

REPLICATES = 16, 48
#: About the operations in float64 for an entry of the Matérn kernel, beside those of its features.
MATERN_FLOPS = 40
counts: Counter[str] = Counter()


def _tensors(values: Any) -> list[torch.Tensor]:
    return [each for each in tree_leaves(values) if torch.is_tensor(each)]


def _count_traffic(values: Any) -> None:
    sizes = (min(each.nbytes, each.untyped_storage().nbytes()) for each in _tensors(values))
    counts["GB of traffic"] += sum(sizes) / 1e9


def _flops(name: str, given: list[torch.Tensor], result: torch.Tensor) -> float:
    if name in ("mm", "bmm", "addmm", "baddbmm", "baddbmm_"):
        return 2 * result.numel() * given[-1].shape[-2]
    share = {"linalg_cholesky_ex": 1 / 3, "linalg_solve_triangular": 1, "_linalg_eigh": 9}
    if name in share:
        return share[name] * max(result.numel(), given[-1].numel()) * given[0].shape[-1]
    return result.numel() if name in ("index_select", "gather") else given[0].numel()


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        result = operation(*args, **kwargs or {})
        name = operation.overloadpacket.__name__
        given, made = _tensors(args), _tensors(result)
        if made and not (operation.is_view or "empty" in name or name == "_unsafe_view"):
            counts["tensor operations"] += 1
            _count_traffic([*given, *made])
            if given and made[0].dtype == torch.float64:
                counts["GFLOP in float64"] += _flops(name, given, made[0]) / 1e9
        return result


class Timed(MockGpu):
    def __torch_function__(self, *arguments: Any) -> Any:
        began = time.thread_time()
        try:
            return super().__torch_function__(*arguments)
        finally:
            counts["seconds on the device"] += time.thread_time() - began


def _as_kernel(
    on_cpu: Callable[..., Any], flops: Callable[..., float] = lambda *_: 0
) -> Callable[..., Any]:
    def launch(*arguments: Any) -> Any:
        began = time.thread_time()
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            result = on_cpu(*arguments)
            counts.update({"Triton launches": 1, "GFLOP in float64": flops(*arguments) / 1e9})
            _count_traffic([arguments, result])
        for each in _tensors(result):
            each.marked = True
        counts["seconds on the device"] += time.thread_time() - began
        return result

    return launch


def _other_kernels() -> Any:
    """A patch that runs a stand-in for each."""

    def matern(matrix: torch.Tensor, points: Any) -> float:
        return matrix.numel() * (MATERN_FLOPS + 5 * points.place.shape[-1])

    def elimination(most: int, covariance: torch.Tensor, *_: Any) -> float:
        """At the most, as if every term were dropped."""
        return 2 * covariance.numel() * covariance.shape[-1]

    def every_score(forest: Any, codes: torch.Tensor) -> torch.Tensor:
        wanted = torch.ones(*forest.size.shape, codes.shape[1], dtype=torch.bool)
        return fused_trees.evaluate(forest, codes, wanted)

    stand_ins = {
        curvature.CURVES: (curvature.CURVES.tensor_code, lambda m, p, *_: matern(m, p)),
        curvature.SLOPES: (curvature.curve_slopes, lambda p, _, weight: matern(weight, p)),
        histograms.KERNEL: (histograms._anywhere, lambda t, _, c, s: t.numel() * c.shape[-1]),
        terms.KERNEL: (terms.columns, lambda own, x, _: 3 * own.kind.numel() * x.shape[-1]),
        factors.KERNEL: (factors.factors_anywhere, lambda *given: 2 * 16**2 * given[-1].numel()),
        splits.KERNEL: (splits._anywhere, lambda histogram, *_: 5 * histogram.numel()),
        pruning.KERNEL: (pruning.prune, elimination),
        triton_training.KERNEL: (fused.train,),
        triton_forests.GROWTH: (fused_trees.grow,),
        triton_forests.EVALUATION: (every_score,),
        knots.KERNEL: (
            knots.KERNEL.tensor_code,
            lambda g, p, _: 2 * p.numel() * g.knots[0].numel(),
        ),
    }

    def run(kernel: kernels.Kernel, device: torch.device, *arguments: Any) -> Any:
        return _as_kernel(*stand_ins.get(kernel, [kernel.tensor_code]))(*arguments)

    return patch.object(kernels.Kernel, "run", run)


def _launch_for_sampler(sampler: Any, kernel: Any, parts: int, **changes: Any) -> None:
    """Many iterations in one launch have the traffic of their stages."""
    began, spent = time.thread_time(), counts["seconds on the device"]
    launches = counts["Triton launches"] + 1
    with torch._C.DisableTorchFunction(), _disable_current_modes():
        for place in range(changes.get("count", 0)):
            sampler._iterate(changes["moves"] >> 2 * place & 3, True)
        if "count" in changes:
            sampler.table["out"].zero_()
            sampler.table["trace"].zero_()
        else:
            _count_traffic([changes.get(k, sampler.table.get(k)) for k in kernel.arg_names])
    counts["Triton launches"] = launches
    counts["seconds on the device"] = spent + time.thread_time() - began


def _study(method: str, replicates: int) -> Counter[str]:
    sampler = triton_backend.TritonSampler
    patches = [
        patch.object(kernels, "fault_of", lambda *_: None),
        _other_kernels(),
        patch.object(sampler, "launch", _launch_for_sampler),
        patch.object(sampler, "_queueing", lambda *_: nullcontext()),
        patch("torch.cuda.Stream", lambda _: None),
        patch("torch.cuda.get_device_properties", lambda _: MagicMock(multi_processor_count=1)),
    ]
    counts.clear()
    gpu = Timed()
    began = time.thread_time()
    with ExitStack() as stack:
        for each in (*patches, gpu, Operations()):
            stack.enter_context(each)
        one_batch = {"device": "cuda", "batch_size": replicates, "memory_gb": 16}
        runs = simulate("sim1", 1000, replicates, [method], **one_batch)
    if failures := runs.estimates.error.dropna().tolist():
        raise RuntimeError(failures[0])
    on_host = time.thread_time() - began - counts.pop("seconds on the device")
    counts.update({"reads": gpu.waits.total(), "uploads": len(gpu.uploads)})
    return Counter(
        {**counts, "kB of uploads": sum(gpu.uploads) / 1000, "ms of host work": 1000 * on_host}
    )


def measure(method: str) -> dict[str, float]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    _study(method, 1)
    few, many = (_study(method, each) for each in REPLICATES)
    names = "tensor operations", "Triton launches", "reads", "uploads"
    by_batch = {f"{name} a batch": many[name] for name in names}
    added = REPLICATES[1] - REPLICATES[0]
    names = "GB of traffic", "GFLOP in float64", "kB of uploads", "ms of host work"
    return by_batch | {f"{name} a replicate": (many[name] - few[name]) / added for name in names}


def _apart(method: str) -> dict[str, float]:
    """Freed memory is kept, as handing the mock's back to the system would pass for host work."""
    allocator = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}
    code = f"import gpu_work, json; print(json.dumps(gpu_work.measure({method!r})))"
    variables = os.environ | allocator | {"PYTHONPATH": str(Path(__file__).parent)}
    return json.loads(subprocess.check_output([sys.executable, "-P", "-c", code], env=variables))


def work() -> pd.DataFrame:
    return pd.DataFrame({"default": _apart("brs")}).rename_axis("count")
