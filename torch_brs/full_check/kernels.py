"""Compile and check every kernel: on its small case, and on the calls of a default study."""

from __future__ import annotations

import importlib.util
from collections.abc import Hashable
from contextlib import nullcontext
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_brs._support import kernels, philox
from torch_brs._support.devices import CPU, copied, moved, tensors_in
from torch_brs._support.kernels import Arguments, Kernel
from torch_brs.estimators.brsdr import BRSDR
from torch_brs.full_check.mock_gpu import GPU, MockGpu
from torch_brs.full_check.setting import REAL, SEED, Finding, Setting, Skipped, Tests
from torch_brs.learners import Boosting, FastMLP, GaussianProcess
from torch_brs.learners.boosting import descent, histograms, splits, triton_forests
from torch_brs.learners.fast_mlp import triton_training
from torch_brs.learners.fast_mlp.knots import KNOT_COUNTS
from torch_brs.learners.gp import curvature
from torch_brs.learners.protocol import Need
from torch_brs.learners.registry import default_learners
from torch_brs.learners.splines import knots, pruning, terms
from torch_brs.nngp import factors, schedule
from torch_brs.simulation import designs
from torch_brs.simulation.api import simulate
from torch_brs.synthesis.backends import selfcheck

Variant = tuple[Hashable, ...]

#: Every kernel, with the variants that default fits use. Those that compile slowly come first.
VARIANTS: dict[Kernel, list[Variant]] = {
    selfcheck.KERNEL: [(each,) for each in selfcheck.DEFAULT_VARIANTS],
    triton_training.KERNEL: [(count,) for count in KNOT_COUNTS],
    knots.KERNEL: [(count,) for count in knots.BIN_COUNTS],
    triton_forests.GROWTH: [()],
    curvature.CURVES: [()],
    curvature.SLOPES: [()],
    descent.KERNEL: [()],
    factors.KERNEL: [()],
    histograms.KERNEL: [()],
    philox.KERNEL: [()],
    pruning.KERNEL: [()],
    schedule.KERNEL: [()],
    splits.KERNEL: [()],
    terms.KERNEL: [()],
    triton_forests.EVALUATION: [()],
}
#: Of the study whose calls are checked. Their programs are enough to run side by side on any card.
REPLICATES = 16
#: Of its data sets in a rehearsal, where the kernels are interpreted.
REHEARSED_ROWS = 30


class Call(NamedTuple):
    kernel: Kernel
    variant: Variant
    arguments: Arguments
    size: int  #: of its tensors, in bytes


def name_of(kernel: Kernel, variant: Variant) -> str:
    return ", ".join([kernel.name, *map(str, variant)])


def _need_triton(setting: Setting) -> None:
    if setting.is_rehearsal and importlib.util.find_spec("triton") is None:
        raise Skipped(kernels.NO_TRITON)


def _check_small_case(setting: Setting, kernel: Kernel, variant: Variant) -> Finding:
    _need_triton(setting)
    kernel.check(setting.device, *variant)
    return Finding("it matches the tensor code")


def _fit_on_the_cpu(rows: int) -> Finding:
    BRSDR(seed=0, device=CPU).fit(*designs.sim1(rows, np.random.default_rng(SEED))[:3])
    return Finding("a default fit ran")


def compiling(setting: Setting) -> Tests:
    """The later stages find the compiled kernels on the disk."""
    for rows in (REAL.rows, setting.sizes.estimator_rows // 4):  # with a subset, and without
        yield f"the CPU's kernels, {rows:,} rows", partial(_fit_on_the_cpu, rows)
    for kernel, variants in VARIANTS.items():
        for variant in variants[:1] if setting.is_rehearsal else variants:
            yield name_of(kernel, variant), partial(_check_small_case, setting, kernel, variant)


def _every_learner() -> dict[str, Any]:
    """The options of the default at 1,000 rows, with the costly learners whatever the need."""
    options = {}
    for role in ("outcome", "propensity"):
        options[f"{role}_learners"] = default_learners(role, REAL.rows, 4)
        for learner in options[f"{role}_learners"]:
            learner._need = Need.ALWAYS
    return options


def briefly_trained() -> dict[str, Any]:
    """Those, with two steps of each loop."""
    options = _every_learner()
    for learner in chain(*options.values()):
        if isinstance(learner, FastMLP | GaussianProcess):
            learner.set_params(steps=2)
        elif isinstance(learner, Boosting):
            learner.set_params(options={"max_iter": 2})
    return options | {"warmup": 1, "draws": 2, "chains": 1, "neighbors": 2, "folds": 2}


def largest_calls(device: torch.device, rows: int, replicates: int, **options: Any) -> list[Call]:
    """Of each kernel's variants, in a study that runs on tensor code and so can rely on none.

    For a CPU, the study runs on the mock of a GPU, since a CPU has its own paths.
    """
    is_mocked = device.type == "cpu"
    calls: dict[Hashable, Call] = {}

    def keep(kernel: Kernel, arguments: Arguments) -> None:
        variant = kernel.variant_of(*arguments)
        tensors = tensors_in(arguments)
        size = sum(each.numel() * each.element_size() for each in tensors)
        key = kernel, variant, frozenset(each.dtype for each in tensors)
        if key not in calls or size > calls[key].size:
            own = moved(arguments, CPU) if is_mocked else copied(arguments)
            calls[key] = Call(kernel, variant, own, size)

    with MockGpu() if is_mocked else nullcontext(), kernels.watched_by(keep):
        runs = simulate(
            "sim1",
            rows,
            replicates,
            [BRSDR(backend="torch", **options)],
            SEED,
            device=GPU if is_mocked else device,
            memory_gb=8 if is_mocked else None,
        )
    if len(errors := runs.estimates["error"].dropna()):
        raise RuntimeError(errors.iloc[0])
    return list(calls.values())


def _check_call(setting: Setting, call: Call) -> Finding:
    _need_triton(setting)
    call.kernel.repeat(call.arguments)
    call.kernel.compare(call.arguments)
    detail = f"on {call.size / 2**20:.3g} MB, two runs agree and match the tensor code"
    return Finding(detail, {"bytes": call.size})


def _check_all_are_called(calls: list[Call]) -> Finding:
    called = {call.kernel for call in calls}
    faults = [f"{each.name!r} was never called" for each in VARIANTS if each not in called]
    faults += [
        f"{name_of(call.kernel, call.variant)!r} is missing from the installation's check"
        for call in calls
        if call.variant not in VARIANTS.get(call.kernel, [])
    ]
    return Finding(f"it calls {len(calls)} variants of {len(called)} kernels", faults=faults)


def at_real_sizes(setting: Setting) -> Tests:
    if setting.is_rehearsal:
        calls = largest_calls(CPU, REHEARSED_ROWS, 1, **briefly_trained())
    else:
        calls = largest_calls(setting.device, setting.sizes.rows, REPLICATES, **_every_learner())
    yield "a default study", partial(_check_all_are_called, calls)
    for number, call in enumerate(calls, 1):
        name = f"{number}. {name_of(call.kernel, call.variant)}"
        yield name, partial(_check_call, setting, call)
