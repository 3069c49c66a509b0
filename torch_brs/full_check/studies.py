"""Run and time default studies: on the device, and beside it on all the CPU's cores."""

from __future__ import annotations

import importlib.util
import time
from contextlib import closing
from functools import cache, partial
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import torch
from joblib import cpu_count

from torch_brs._support import memory
from torch_brs.data.files.reading import read_table
from torch_brs.estimators.brsdr import BRSDR
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import make_recipe
from torch_brs.full_check.setting import ERRORS, SEED, Finding, Setting, Skipped, Tests
from torch_brs.simulation.api import simulate
from torch_brs.simulation.catalog import DESIGNS
from torch_brs.simulation.job import Job
from torch_brs.simulation.local_workers import LocalWorkers
from torch_brs.simulation.plasmodes import plasmode
from torch_brs.simulation.queue import Queue
from torch_brs.simulation.runs import Runs

LEVEL = 0.95
#: Half the length of such an interval, in SDs.
HALF_LENGTH = 1.96
#: Of Simulation 1.
COVARIATES = 4
#: Two devices' fits of one data set differ by their chains, and by the rounding that a network's
#: training magnifies. On the mock of a GPU, that moves an estimate by 0.13 SD in root mean square.
#: These are the limits for that figure, for any one gap, and for the logarithm of two SDs' ratio.
RMS_GAP = 0.3
LARGEST_GAP = 1.0
LARGEST_LOG_RATIO = 0.5
#: From so many replicates on, averages are judged too.
ENOUGH = 30
BIRTHS = "treatment/tests/results/cataneo2.csv"
MOTHERS = ["mage", "medu", "fedu", "monthslb", "deadkids", "mmarried", "alcohol", "mrace", "fbaby"]


def batch_name(size: int) -> str:
    return f"batches of {size}"


def _answers(runs: Runs) -> pd.DataFrame:
    """By replicate."""
    if len(errors := runs.estimates["error"].dropna()):
        raise RuntimeError(errors.iloc[0])
    if "check_failed" in (notes := runs.notes()):
        raise RuntimeError(runs.estimates["warnings"][notes["check_failed"]].iloc[0])
    return runs.estimates.set_index("replicate")[["truth", "estimate", "lower", "upper"]]


def timed_study(
    setting: Setting, replicates: int, batch_size: int | None, design: Any = "sim1"
) -> tuple[pd.DataFrame, float]:
    """The answers of a default study in which no kernel may fall back, and its seconds."""
    where = {"device": setting.device, "batch_size": batch_size, "strict": True}
    began = time.perf_counter()
    runs = simulate(design, setting.sizes.rows, replicates, ["brs"], SEED, **where)  # type: ignore[arg-type]
    setting.wait()
    return _answers(runs), time.perf_counter() - began


@cache
def warm_up(setting: Setting) -> None:
    """So that no timing holds the loading of the kernels, or their checks at first use."""
    timed_study(setting, 1, 1)


def judged(answers: pd.DataFrame, seconds: float) -> Finding:
    count = len(answers)
    covered = (answers["lower"] <= answers["truth"]) & (answers["truth"] <= answers["upper"])
    figures = {
        "replicates": count,
        "replicates_a_second": count / seconds,
        "coverage": float(covered.mean()),
        "rmse": float(np.sqrt(((answers["estimate"] - answers["truth"]) ** 2).mean())),
        "length": float((answers["upper"] - answers["lower"]).mean()),
    }
    detail = (
        "{replicates_a_second:.3g} replicates a second; in {replicates}: coverage {coverage:.0%}, "
        "RMSE {rmse:.3g}, length {length:.3g}"
    ).format(**figures)
    # The allowance of one replicate keeps the normal bound true for a handful of them.
    least = LEVEL - ERRORS * np.sqrt(LEVEL * (1 - LEVEL) / count) - 1 / count
    faults = [] if figures["coverage"] >= least else ["the intervals cover too seldom"]
    return Finding(detail, figures | {"answers": answers.reset_index().to_dict("list")}, faults)


def _study(setting: Setting, batch_size: int) -> Finding:
    warm_up(setting)
    replicates = setting.sizes.replicates[batch_size]
    if setting.is_rehearsal:
        return judged(*timed_study(setting, replicates, batch_size))
    device = setting.device
    shape = setting.sizes.rows, COVARIATES
    each = memory_needed(make_recipe({}, *shape), shape, device)
    fitting = min(batch_size, memory.batch_size(each, device, None))
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    finding = judged(*timed_study(setting, replicates, fitting))
    peak = (torch.cuda.max_memory_allocated(device) - before) / memory.GIB
    estimate = fitting * each / memory.GIB
    figures = {"batch": fitting, "peak_gb": peak, "estimated_gb": estimate}
    detail = f"{finding.detail}; peak {peak:.3g} GB, estimated {estimate:.3g}"
    detail += f"; only {fitting} fit at once" * (fitting < batch_size)
    faults = ["the peak of memory is above its estimate"] * (peak > estimate)
    return Finding(detail, finding.figures | figures, finding.faults + faults)


def in_batches(setting: Setting) -> Tests:
    for size in setting.sizes.replicates:
        yield batch_name(size), partial(_study, setting, size)


def _on_all_cores(setting: Setting) -> Finding:
    """A process for each core, which is a CPU's quickest way. Starting them is not timed."""
    cores = cpu_count()
    options = {"backend": "auto"}
    job = Job(DESIGNS["sim1"], setting.sizes.rows, {"brs": options}, SEED, options, strict=True)
    # They lie all over the device's largest batch, so that a fault at its end would show.
    count = cores * setting.sizes.replicates_a_core
    step = max(1, max(setting.sizes.replicates.values()) // count)
    batches = Queue(range(0, count * step, step), 8, cores)
    with closing(LocalWorkers(cores)) as workers:
        list(workers.run(job, Queue([0] * cores, 1), "cpu"))
        began = time.perf_counter()
        rows = [row for finished, _ in workers.run(job, batches, "cpu") for row in finished]
        seconds = time.perf_counter() - began
    finding = judged(_answers(Runs(rows, ["brs"], seconds)), seconds)
    detail = f"{cores} cores: {finding.detail}"
    return Finding(detail, finding.figures | {"cores": cores}, finding.faults)


def agreement(answers: pd.DataFrame, on_cpu: pd.DataFrame) -> Finding:
    """Of the replicates that both have. Gaps are in the CPU's posterior SDs."""
    answers, on_cpu = answers.align(on_cpu, join="inner")
    lengths = [each["upper"] - each["lower"] for each in (answers, on_cpu)]
    gaps = (answers["estimate"] - on_cpu["estimate"]) / (lengths[1] / (2 * HALF_LENGTH))
    log_ratios = np.log(lengths[0] / lengths[1])
    faults = []
    compared = ("estimates", gaps, LARGEST_GAP), ("lengths", log_ratios, LARGEST_LOG_RATIO)
    for what, values, largest in compared:
        if not (values.abs() <= largest).all():
            faults.append(f"the {what} of replicate {values.abs().fillna(np.inf).idxmax()} differ")
        elif len(values) >= ENOUGH and abs(values.mean()) > ERRORS * values.sem():
            faults.append(f"the {what} differ on average")
    figures = {
        "replicates": len(gaps),
        "rms_gap": float(np.sqrt((gaps**2).mean())),
        "largest_gap": float(gaps.abs().max()),
        "length_ratio": float(np.exp(log_ratios.mean())),
    }
    if len(gaps) >= ENOUGH and figures["rms_gap"] > RMS_GAP:
        faults.append("the estimates differ by more than chains and rounding explain")
    detail = (
        "in {replicates}, estimates differ by {rms_gap:.2f} SD, at most {largest_gap:.2f}; "
        "lengths are {length_ratio:.3f} of the CPU's"
    ).format(**figures)
    return Finding(detail, figures, faults)


def _agreement(setting: Setting, batch_size: int) -> Finding:
    stored = [
        setting.journal.figures(*test).get("answers")
        for test in (("study", batch_name(batch_size)), ("cpu", "all cores"))
    ]
    if None in stored:
        raise Skipped("one of the two studies has no results")
    return agreement(*(pd.DataFrame(each).set_index("replicate") for each in stored))


def on_all_cores(setting: Setting) -> Tests:
    yield "all cores", partial(_on_all_cores, setting)
    for size in setting.sizes.replicates:
        yield f"against {batch_name(size)}", partial(_agreement, setting, size)


def birth_weights(device: torch.device) -> Any:
    """A plasmode of the births of Cattaneo (2010), in which smoking costs 100 grams."""
    births = read_table(files("statsmodels") / BIRTHS)  # type: ignore[arg-type]
    estimator = BRSDR(device=device, strict=True)
    table = births[MOTHERS], births["bweight"], births["mbsmoke"]
    return plasmode(*table, effect=-100, treated="smoker", estimator=estimator)


def _plasmode(setting: Setting) -> Finding:
    if importlib.util.find_spec("statsmodels") is None:
        raise Skipped("its data come with statsmodels, which the 'demo' extra installs")
    design = birth_weights(setting.device)
    timed_study(setting, 1, 1, design)
    return judged(*timed_study(setting, setting.sizes.plasmode_replicates, None, design))


def on_a_plasmode(setting: Setting) -> Tests:
    yield "birth weights", partial(_plasmode, setting)
