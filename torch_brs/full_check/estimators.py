"""Fit every kind of estimator on the device, and hold it against the truth and the CPU's fit."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_brs._support.devices import CPU
from torch_brs.estimators.brsdr import BRSDR
from torch_brs.estimators.did import BRSDiD
from torch_brs.estimators.dose import BRSDose
from torch_brs.estimators.instrument import BRSInstrument
from torch_brs.estimators.quantile import BRSQuantile
from torch_brs.estimators.supervised import BRSClassifier, BRSRegressor
from torch_brs.estimators.survival import BRSSurvival
from torch_brs.full_check.setting import ERRORS, SEED, Finding, Setting, Tests
from torch_brs.full_check.studies import LARGEST_GAP, LARGEST_LOG_RATIO

COVARIATES = ["age", "income", "site"]
HORIZON = 1.5


class Case(NamedTuple):
    estimator: Callable[..., Any]
    #: The outcome and the treatment, and then ``fit``'s further arguments. Text names a column.
    columns: tuple[str, str]
    further: dict[str, Any] = {}
    truth: float = 1.0


def _restricted_mean(rate: float) -> float:
    """Of an exponential time, up to the horizon."""
    return (1 - np.exp(-rate * HORIZON)) / rate


CASES = {
    "two arms": Case(BRSDR, ("y", "z")),
    "a yes/no outcome": Case(BRSDR, ("cured", "z"), truth=0.2),
    "clusters and weights": Case(
        BRSDR, ("y", "z"), {"clusters": "ward", "sample_weight": "weight"}
    ),
    "counts": Case(BRSDR, ("y", "z"), {"frequency_weight": "count"}),
    "missing outcomes": Case(partial(BRSDR, missing="model"), ("y if seen", "z")),
    "an experiment": Case(BRSDR, ("y of offer", "offer"), {"propensity": 0.5}),
    "an instrument": Case(BRSInstrument, ("y of use", "use"), {"instrument": "offer"}),
    "a panel": Case(BRSDiD, ("y in period", "on"), {"unit": "unit", "time": "period"}),
    "survival": Case(
        partial(BRSSurvival, HORIZON),
        ("time", "z"),
        {"event_observed": "died"},
        _restricted_mean(0.5) - _restricted_mean(1),
    ),
    "a dose": Case(BRSDose, ("y of dose", "dose")),
    "quantiles": Case(partial(BRSQuantile, [0.5]), ("y", "z")),
}


def people(rows: int) -> pd.DataFrame:
    """Age confounds. Each treatment adds 1 to its outcome, 0.2 to a cure, or halves a hazard."""
    rng = np.random.default_rng(SEED)
    age, income, keenness, noise = rng.standard_normal((4, rows))
    site = rng.choice(["north", "south", "west"], rows)
    untreated = age + np.sin(2 * income) + (site == "west") + noise
    z = rng.logistic(size=rows) < 0.6 * age
    offer = rng.random(rows) < 0.5
    use = offer & (keenness > -0.7)
    dose = 0.5 * age + rng.standard_normal(rows)
    death = rng.exponential(size=rows) * (1 + z)
    censoring = 4 * rng.exponential(size=rows)
    columns = {
        "age": age,
        "income": income,
        "site": site,
        "ward": np.arange(rows) // 5,
        "weight": rng.uniform(1, 3, rows),
        "count": 1 + (rng.random(rows) < 0.1),
        "z": z,
        "y": untreated + z,
        "y if seen": np.where(rng.logistic(size=rows) < 2 + 0.5 * age, untreated + z, np.nan),
        "cured": rng.random(rows) < 0.4 + 0.2 * np.tanh(age) + 0.2 * z,
        "offer": offer,
        "y of offer": untreated + offer,
        "use": use,
        "y of use": untreated + keenness + use,
        "dose": dose,
        "y of dose": untreated + dose,
        "time": np.minimum(death, censoring),
        "died": death <= censoring,
    }
    return pd.DataFrame(columns)


def _in_two_periods(table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(unit=table.index)
    before = table.assign(period=0, on=False, **{"y in period": table["income"]})
    after = table.assign(period=1, on=table["z"], **{"y in period": table["y"]})
    return pd.concat([before, after], ignore_index=True)


def _fit(case: Case, rows: int, device: torch.device) -> Any:
    table = _in_two_periods(people(rows)) if "unit" in case.further else people(rows)
    further = {
        k: table[each] if isinstance(each, str) else each for k, each in case.further.items()
    }
    estimator = case.estimator(seed=0, device=device, strict=True)
    return estimator.fit(table[COVARIATES], *(table[each] for each in case.columns), **further)


def _dropped(fit: Any) -> list[str]:
    """A learner that fails on the device is dropped, and the estimate may not show it."""
    return [note for note in fit.warnings_ if "was dropped" in note]


def _effect(setting: Setting, case: Case, rows: int) -> Finding:
    began = time.perf_counter()
    fit = _fit(case, rows, setting.device)
    fitted = time.perf_counter()
    on_cpu = (fit if setting.is_rehearsal else _fit(case, rows, CPU)).effect()
    figures = {"rows": rows, "seconds": fitted - began, "cpu_seconds": time.perf_counter() - fitted}
    effect = fit.effect()
    faults = _dropped(fit)
    if not abs(effect.mean - case.truth) < ERRORS * effect.sd:
        faults.append("it misses the truth")
    if not abs(effect.mean - on_cpu.mean) < LARGEST_GAP * on_cpu.sd:
        faults.append("its estimate is not the CPU's")
    if not abs(np.log(effect.sd / on_cpu.sd)) < LARGEST_LOG_RATIO:
        faults.append("its SD is not the CPU's")
    detail = (
        f"{effect.mean:.3f} (SD {effect.sd:.3f}), on the CPU {on_cpu.mean:.3f} ({on_cpu.sd:.3f}), "
        f"truth {case.truth:.3g}; {figures['seconds']:.3g} s"
    )
    return Finding(detail, figures, faults)


def _predictions(setting: Setting, predict: Callable[[pd.DataFrame, Any], Any]) -> Finding:
    """``predict`` gives means and their SDs, from the table and a device."""
    table = people(setting.sizes.estimator_rows)
    mean, sd = predict(table, setting.device)
    on_cpu = mean if setting.is_rehearsal else predict(table, CPU)[0]
    gap = float(np.sqrt(np.mean(((mean - on_cpu) / sd) ** 2)))
    faults = [] if gap < LARGEST_GAP else ["its predictions are not the CPU's"]
    return Finding(f"predictions differ from the CPU's by {gap:.2f} SD", {"gap": gap}, faults)


def _conditional_effects(table: pd.DataFrame, device: torch.device) -> tuple[Any, Any]:
    fit = _fit(CASES["two arms"], len(table), device)
    effects = fit.predict(table[COVARIATES], interval=0.95)
    return effects["mean"], effects["sd"]


def _regression(table: pd.DataFrame, device: torch.device) -> tuple[Any, Any]:
    fit = BRSRegressor(device=device, strict=True).fit(table[COVARIATES], table["y"])
    return fit.predict(table[COVARIATES], return_std=True, noise=False)


def _classification(table: pd.DataFrame, device: torch.device) -> tuple[Any, Any]:
    fit = BRSClassifier(device=device, strict=True).fit(table[COVARIATES], table["z"])
    probabilities, sd = fit.predict_proba(table[COVARIATES], return_std=True)
    return probabilities[:, 1], sd


PREDICTORS = {
    "conditional effects": _conditional_effects,
    "the regressor": _regression,
    "the classifier": _classification,
}


def each_kind(setting: Setting) -> Tests:
    for name, case in CASES.items():
        yield name, partial(_effect, setting, case, setting.sizes.estimator_rows)
    for name, predict in PREDICTORS.items():
        yield name, partial(_predictions, setting, predict)


def _on_many_rows(setting: Setting) -> Finding:
    """A smaller fit of the same kind first loads and checks the kernels."""
    case = CASES["two arms"]
    for device in () if setting.is_rehearsal else (setting.device, CPU):
        _fit(case, setting.sizes.many_rows // 40, device)
    finding = _effect(setting, case, setting.sizes.many_rows)
    beside = "" if setting.is_rehearsal else f", on the CPU {finding.figures['cpu_seconds']:.3g}"
    return Finding(finding.detail + beside, finding.figures, finding.faults)


def on_many_rows(setting: Setting) -> Tests:
    yield f"{setting.sizes.many_rows:,} rows", partial(_on_many_rows, setting)
