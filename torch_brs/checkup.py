"""``check``: whether this installation works, on each of its devices."""

from __future__ import annotations

import pickle
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support import faults, on_gpu, philox
from torch_brs._support.checks import BRSWarning
from torch_brs._support.devices import CPU, device_fault
from torch_brs._support.process import leaving_no_trace
from torch_brs._support.streams import Stream
from torch_brs._support.version import VERSION
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.estimator import BRSDR
from torch_brs.fitting import pipeline
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import make_recipe
from torch_brs.learners import FastMLP
from torch_brs.learners.boosting import descent, histograms, splits
from torch_brs.learners.fast_mlp import triton_training
from torch_brs.learners.gp import curvature
from torch_brs.learners.registry import default_learners
from torch_brs.learners.splines import pruning, terms
from torch_brs.nngp import factors, schedule
from torch_brs.simulation import designs
from torch_brs.simulation.api import simulate
from torch_brs.synthesis.backends import selfcheck
from torch_brs.synthesis.backends.choice import triton_fault

PACKAGES = [
    "torch",
    "numba",
    "triton",
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
    "gpytorch",
]
#: Too few for the default's network, whose long training would magnify a device's rounding.
ROWS = 350
#: The replicates of the timed study, on a CPU and elsewhere.
REPLICATES = 4, 64
#: Two estimates agree if they are within so many of their standard errors.
ERRORS = 4
#: Of the Triton kernels beside the sampler's and the network's, which have variants.
KERNEL_CHECKS = [
    each.check_kernel
    for each in (curvature, descent, factors, histograms, philox, pruning, schedule, splits, terms)
]

Line = tuple[str, str, str, str]


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def _describe(device: torch.device) -> str:
    if device.type == "cpu":
        vectors = torch.backends.cpu.get_cpu_capability()
        return f"{platform.machine()}, {vectors}, {torch.get_num_threads()} threads"
    if fault := device_fault(device):
        raise RuntimeError(fault)
    if device.type != "cuda":
        return device.type
    card = torch.cuda.get_device_properties(device)
    size = f"{card.total_memory / 2**30:.0f} GB"
    return f"{card.name}, {size}, sm_{card.major}{card.minor}, CUDA {torch.version.cuda}"


def _sample() -> designs.Sample:
    return designs.sim3(ROWS, np.random.default_rng(0))


def _numba() -> str:
    for variant in selfcheck.DEFAULT_VARIANTS:
        problem = selfcheck.small_problem(device=CPU, rows=120, **variant._asdict())
        selfcheck.compare_on(selfcheck.numba_by_colour, problem, chains=4)
    return "matches the torch back end"


def _triton(device: torch.device) -> str:
    for variant in selfcheck.DEFAULT_VARIANTS:
        if fault := triton_fault(device, variant):
            raise RuntimeError(fault)
    return "matches the torch back end"


def _other_kernels(device: torch.device) -> str:
    found = [on_gpu.kernel_fault(each, device) for each in KERNEL_CHECKS]
    found.append(on_gpu.kernel_fault(triton_training.check, device, 32))
    if any(found):
        raise RuntimeError("; ".join(filter(None, found)))
    return "they match the tensor code"


def _learners(device: torch.device) -> str:
    study = prepare(*_sample()[:3])
    shape = study.values.shape
    roles = {role: default_learners(role, *shape) for role in ("outcome", "propensity")}
    options = {f"{role}_learners": [*each, FastMLP(steps=12)] for role, each in roles.items()}
    recipe = make_recipe(options, *shape)
    found = []
    for where in (CPU, device):
        crossfits = pipeline.learn(stack([study], [Stream(0)], where), recipe, []).crossfits
        found.append(torch.cat([crossfits.outcome.mean, crossfits.propensity.mean], 1).cpu())
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)
    return "their predictions match the CPU's"


def _fit(device: torch.device) -> str:
    """A default fit finds the truth, agrees with the CPU's, and predicts once it is unpickled."""
    sample = _sample()
    on_cpu = BRSDR(seed=0, device=CPU).fit(*sample[:3]).effect()
    fit = BRSDR(seed=0, device=device).fit(*sample[:3])
    effect = fit.effect()
    noise = np.hypot(effect.sd / effect.ess**0.5, on_cpu.sd / on_cpu.ess**0.5)
    if not abs(effect.mean - sample.truth) < ERRORS * effect.sd:
        raise ArithmeticError(f"it gives {effect}, and the truth is {sample.truth}")
    if not abs(effect.mean - on_cpu.mean) < ERRORS * noise:
        raise ArithmeticError(f"it gives {effect}, and the CPU {on_cpu}")
    restored = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(restored.predict(sample.X), fit.predict(sample.X), atol=1e-2)
    return f"effect {effect.mean:.3f}, SD {effect.sd:.3f}, truth {sample.truth:g}"


def _memory(device: torch.device) -> str:
    sample = _sample()
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    BRSDR(seed=0, device=device).fit(*sample[:3])
    peak = torch.cuda.max_memory_allocated(device) - before
    estimate = memory_needed(make_recipe({}, *sample.X.shape), sample.X.shape, device)
    return f"a fit took {peak / 2**20:.0f} MB, against an estimate of {estimate / 2**20:.0f}"


def _speed(device: torch.device, rates: dict[str, float]) -> str:
    """``rates`` collects the replicates a minute, by the type of device."""
    count = REPLICATES[device.type != "cpu"]
    began = time.perf_counter()
    BRSDR(seed=0, device=device).fit(*_sample()[:3])
    fitted = time.perf_counter()
    errors = simulate("sim3", ROWS, count, ["brs"], device=device).estimates["error"].dropna()
    if len(errors):
        raise RuntimeError(errors.iloc[0])
    rate = 60 * count / (time.perf_counter() - fitted)
    rates[device.type] = rate
    beside = "" if device.type == "cpu" or "cpu" not in rates else f" (CPU: {rates['cpu']:.0f})"
    study = f"{rate:.0f} replicates a minute{beside} in a study of {count}"
    return f"{ROWS} rows: {fitted - began:.2f} s a fit, {study}"


def _lines_for(device: torch.device, rates: dict[str, float]) -> Iterator[Line]:
    tests: dict[str, Callable[[], str]] = {"device": partial(_describe, device)}
    if device.type == "cpu":
        tests["numba back end"] = _numba
    else:
        tests["learners"] = partial(_learners, device)
    if device.type == "cuda":
        tests["triton back end"] = partial(_triton, device)
        tests["other kernels"] = partial(_other_kernels, device)
    tests["default fit"] = partial(_fit, device)
    if device.type == "cuda":
        tests["memory"] = partial(_memory, device)
    tests["speed"] = partial(_speed, device, rates)
    for name, test in tests.items():
        try:
            yield str(device), name, "ok", test()
        except Exception as error:
            yield str(device), name, "failed", faults.describe(error)[:400]
            if name == "device":
                return


@leaving_no_trace()
def check(device: Any = None) -> pd.DataFrame:
    """Test the installation: the back ends' self-checks, a default fit, and a short benchmark.

    Parameters
    ----------
    device
        The one device to test beside the CPU. By default every GPU is tested.

    Returns
    -------
    pandas.DataFrame
        A row for each version and test. Its ``status`` is ``"ok"``, ``"failed"``, or empty.
    """
    warnings.simplefilter("ignore", BRSWarning)
    try:
        cards = range(torch.cuda.device_count()) if device is None else [device]
        others = [each for each in map(torch.device, cards) if each.type != "cpu"]
    except (RuntimeError, TypeError):
        raise ValueError(f"{device!r} names no device. Use one such as 'cuda:0'.") from None
    lines = [("versions", "python", "", f"{platform.python_version()} on {platform.system()}")]
    lines.append(("versions", "torch-brs", "", VERSION))
    lines += [("versions", package, "", _version(package)) for package in PACKAGES]
    rates: dict[str, float] = {}
    for each in (CPU, *others):
        lines += _lines_for(each, rates)
    if device is None and not others:
        lines.append(("cuda", "device", "", "torch sees no GPU"))
    return pd.DataFrame(lines, columns=["part", "test", "status", "detail"]).set_index(
        ["part", "test"]
    )
