"""``check``: whether this installation works, on each of its devices."""

from __future__ import annotations

import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support import faults, on_gpu
from torch_brs._support.checks import BRSWarning, one_of
from torch_brs._support.devices import CPU
from torch_brs._support.kernels import Kernel, fault_of
from torch_brs._support.process import leaving_no_trace
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.estimators.brsdr import BRSDR
from torch_brs.fitting import pipeline
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import make_recipe
from torch_brs.full_check import driver, machine
from torch_brs.full_check.kernels import VARIANTS, name_of
from torch_brs.full_check.setting import ERRORS
from torch_brs.full_check.stages import STAGES
from torch_brs.learners import FastMLP
from torch_brs.learners.registry import default_learners
from torch_brs.simulation import designs
from torch_brs.simulation.api import simulate
from torch_brs.synthesis.backends import selfcheck

#: Too few for the default's network, whose long training would magnify a device's rounding.
ROWS = 350
#: The replicates of the timed study, on a CPU and elsewhere.
REPLICATES = 4, 64
#: The budget of the full check.
MINUTES = 8

Line = tuple[str, str, str, str]


def _sample() -> designs.Sample:
    return designs.sim3(ROWS, np.random.default_rng(0))


def _numba() -> str:
    for family, learners, at_means, tempered, in_parts in selfcheck.DEFAULT_VARIANTS:
        if in_parts:  # only a GPU's kernels differ then
            continue
        problem = selfcheck.small_problem(family, CPU, 120, learners, at_means, tempered)
        selfcheck.compare_on(selfcheck.numba_by_colour, problem, chains=4)
    return "matches the torch back end"


def _kernels(device: torch.device, chosen: Iterable[Kernel]) -> str:
    found = [
        f"{name_of(kernel, variant)}: {fault}"
        for kernel in chosen
        for variant in VARIANTS[kernel]
        if (fault := fault_of(kernel, device, *variant))
    ]
    if found:
        raise RuntimeError("; ".join(found))
    return "every variant of a default fit matches the tensor code"


def _learners(device: torch.device, backend: str = "auto") -> str:
    study = prepare(*_sample()[:3])
    shape = study.values.shape
    roles = {role: default_learners(role, *shape) for role in ("outcome", "propensity")}
    options = {f"{role}_learners": [*each, FastMLP(steps=12)] for role, each in roles.items()}
    recipe = make_recipe(options, *shape)
    found = []
    for where in (CPU, device):
        with on_gpu.using(backend):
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
    tests: dict[str, Callable[[], str]] = {"device": partial(machine.describe, device)}
    if device.type == "cpu":
        tests["numba back end"] = _numba
    else:
        tests["learners"] = partial(_learners, device)
    if device.type == "cuda":
        tests["triton back end"] = partial(_kernels, device, [selfcheck.KERNEL])
        others = [each for each in VARIANTS if each is not selfcheck.KERNEL]
        tests["other kernels"] = partial(_kernels, device, others)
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


def _named_device(device: Any) -> torch.device:
    try:
        return torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"{device!r} names no device. Use one such as 'cuda:0'.") from None


def _quick(device: Any) -> pd.DataFrame:
    warnings.simplefilter("ignore", BRSWarning)
    cards = range(torch.cuda.device_count()) if device is None else [device]
    others = [each for each in map(_named_device, cards) if each.type != "cpu"]
    lines = [("versions", name, "", each) for name, each in machine.versions().items()]
    rates: dict[str, float] = {}
    for each in (CPU, *others):
        lines += _lines_for(each, rates)
    if device is None and not others:
        lines.append(("cuda", "device", "", "torch sees no GPU"))
    table = pd.DataFrame(lines, columns=["part", "test", "status", "detail"])
    return table.set_index(["part", "test"])


def _device_of_the_full_check(device: Any, rehearse: bool) -> torch.device:
    if rehearse:
        if device is not None and _named_device(device) != CPU:
            raise ValueError("A rehearsal runs on the CPU. Leave the device out.")
        return CPU
    card = _named_device("cuda" if device is None else device)
    if card.type != "cuda" or (card.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"The full check is for a GPU, and torch sees none as {str(card)!r}. To try its stages "
            "without one, rehearse it: --rehearse."
        )
    return card


def _stages_named(only: str | Sequence[str] | None) -> list[str]:
    """In the order in which they run."""
    if only is None:
        return list(STAGES)
    names = [each.strip() for each in only.split(",")] if isinstance(only, str) else only
    chosen = [one_of("A stage", each, STAGES) for each in names or [""]]
    return [name for name in STAGES if name in chosen]


@leaving_no_trace()
def check(
    device: Any = None,
    *,
    full: bool = False,
    out: str | os.PathLike[str] | None = None,
    only: str | Sequence[str] | None = None,
    rehearse: bool = False,
    minutes: float | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Test the installation: the back ends' self-checks, a default fit, and a short benchmark.

    Parameters
    ----------
    device
        The one device to test beside the CPU. By default every GPU is tested, or in the full check
        the first.
    full
        Whether to prove and time default studies and every estimator on a GPU instead. The options
        below belong to this.
    out
        A folder, into which each result is written as soon as it is known.
    only
        The stages to run, or to run again. The folder keeps the others' results.
    rehearse
        Whether to run the same stages, small, without a GPU.
    minutes
        The budget, by default 8. A stage is stopped once it has used its part.
    progress
        Whether to name each stage on standard error as it begins.

    Returns
    -------
    pandas.DataFrame
        A row for each version and test. Its ``status`` is ``"ok"``, ``"failed"``, ``"skipped"``,
        or empty.
    """
    if not full:
        if out is not None or only is not None or rehearse or minutes is not None:
            raise ValueError("out, only, rehearse and minutes are for the full check. Add --full.")
        return _quick(device)
    if out is None:
        raise ValueError("The full check needs a folder for its results. Name one: --out FOLDER.")
    minutes = MINUTES if minutes is None else minutes
    if not (isinstance(minutes, Real) and 0 < minutes <= 24 * 60):
        raise ValueError(f"minutes must be above 0, and at most a day's; got {minutes!r}.")
    names = _stages_named(only)
    return driver.run(
        names, _device_of_the_full_check(device, rehearse), out, 60 * minutes, progress
    )
