"""A panel in long format, checked, with one row for each unit and one outcome for each period."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import MINOR, Note, severity_of_losing
from torch_brs.data.arms import yes_or_no
from torch_brs.data.columns import as_labels, as_numbers, holds_numbers
from torch_brs.data.dates import as_days
from torch_brs.data.frames import align, as_series, rows_named
from torch_brs.data.further import describe
from torch_brs.data.inputs import as_inputs, check_rows
from torch_brs.data.limits import MAX_PERIODS, MAX_ROWS
from torch_brs.data.missing_codes import report_missing_codes
from torch_brs.data.outcomes import read_outcomes
from torch_brs.data.study import SAMPLING


class Panel(NamedTuple):
    periods: pd.Index  #: as the user wrote them, in order
    outcome: np.ndarray  #: (period, unit), NaN where it is missing
    cohort: np.ndarray  #: each unit's first treated period, or the number of periods if it has none
    first_row: np.ndarray  #: the place of each unit's earliest row, increasing
    unit: np.ndarray  #: each row's, or −1 if its unit is left out


def _refuse_missing(role: str, values: pd.Series, missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(
            f"{describe(role, values)} is missing in {rows_named(values.index, missing)}. Fill it "
            "in, or leave those rows out."
        )


def _periods(time: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's period as a number, and the periods."""
    name = describe("time", time)
    is_category = isinstance(time.dtype, pd.CategoricalDtype)
    order: np.ndarray | None
    if is_category and time.cat.ordered:
        order = np.where(time.isna(), np.nan, time.cat.codes)
    elif (order := as_days(name, time, True)) is None:
        plain = time.astype(object) if is_category else time
        if not holds_numbers(plain):
            raise ValueError(
                f"{name} has the labels {listing(time.dropna().unique().tolist(), 5)}, whose order "
                "is not known. Pass numbers, dates or an ordered category."
            )
        order = as_numbers(name, plain)
    _refuse_missing("time", time, np.isnan(order))
    _, example, period = np.unique(order, True, True)
    if not 2 <= len(example) <= MAX_PERIODS:
        raise ValueError(
            f"{name} has {len(example):,} periods, and a panel needs from 2 to {MAX_PERIODS:,}. "
            "Give all units the same periods, such as months, from before the treatment and after."
        )
    return period, pd.Index(time.iloc[example].tolist() if is_category else time.iloc[example])


def _refuse_repeats(unit: pd.Series, cell: np.ndarray) -> None:
    if (repeated := pd.Index(cell).duplicated(keep=False)).any():
        raise ValueError(
            f"A unit has several rows in one period: {unit[repeated].tolist()[0]!r}, for one, in "
            f"{rows_named(unit.index, repeated)}. Keep one row for each unit and period. If the "
            "rows are people within a unit, average them, or name the person as the unit."
        )


def _refuse_switching_off(unit: pd.Series, is_off_again: np.ndarray) -> None:
    if is_off_again.any():
        units = listing(unit[is_off_again].unique().tolist(), 5)
        raise ValueError(
            f"The treatment switches off again for {units}, in "
            f"{rows_named(unit.index, is_off_again)}. A treated unit must stay treated. Leave "
            "those rows out or, for the effect of ever having been treated, mark them as treated."
        )


def _usable_units(outcome: np.ndarray, cohort: np.ndarray, notes: list[Note]) -> np.ndarray:
    seen = ~np.isnan(outcome)
    is_always = seen.any(0) & (seen.argmax(0) >= cohort)
    is_alone = ~is_always & (seen.sum(0) < 2)
    if is_always.all():
        raise ValueError(
            "No unit is seen before its treatment. The treatment must say whether a unit is "
            "treated in that period, and not whether it ever is: use treated & (time >= start)."
        )
    for units, why in (
        (is_always, "are treated from their first outcome on"),
        (is_alone, "have fewer than two outcomes"),
    ):
        if units.any():
            text = (
                f"{units.sum():,} of {len(units):,} units {why}, so they show no change that could "
                "be compared, and were left out. The estimates describe the other units."
            )
            notes.append(Note("units_left_out", severity_of_losing(units.mean()), text))
    usable = ~is_always & ~is_alone
    if not (cohort[usable] < len(outcome)).any():
        raise ValueError(
            "No unit is seen both before and after it takes up the treatment. The treatment must "
            "say whether a unit is treated in that period: use treated & (time >= start). The same "
            "units must be followed over time."
        )
    return usable


def _as_panel(
    series: Mapping[str, pd.Series], y: np.ndarray, z: np.ndarray, notes: list[Note]
) -> Panel:
    """``series`` has the unit, the time and the treatment as given. ``y`` and ``z`` are numbers."""
    unit = as_labels(series["unit"], notes).cat.codes.to_numpy(np.int64)
    _refuse_missing("unit", series["unit"], unit < 0)
    _refuse_missing("treatment", series["treatment"], np.isnan(z))
    period, periods = _periods(series["time"])
    units = int(unit.max()) + 1
    if units * len(periods) > 5 * MAX_ROWS:
        raise ValueError(
            f"There are {units:,} units and {len(periods):,} periods, and their product may be at "
            f"most {5 * MAX_ROWS:,}. Use longer periods, or a sample of the units."
        )
    _refuse_repeats(series["unit"], unit * len(periods) + period)
    cohort = np.full(units, len(periods))
    np.minimum.at(cohort, unit[z > 0], period[z > 0])
    _refuse_switching_off(series["unit"], (z == 0) & (period > cohort[unit]))
    outcome = np.full((len(periods), units), np.nan)
    outcome[period, unit] = y
    in_order = np.lexsort((period, unit))
    first_row = in_order[np.flatnonzero(np.diff(unit[in_order], prepend=-1))]
    kept = np.flatnonzero(_usable_units(outcome, cohort, notes))
    kept = kept[first_row[kept].argsort()]
    number = np.full(units, -1)
    number[kept] = np.arange(len(kept))
    return Panel(periods, outcome[:, kept], cohort[kept], first_row[kept], number[unit])


def _varies_within_units(panel: Panel, values: pd.Series) -> np.ndarray:
    """Which rows differ from their unit's earliest."""
    codes = pd.factorize(values.astype(str) if values.dtype == object else values)[0]
    return (panel.unit >= 0) & (codes != codes[panel.first_row][panel.unit])


def _aligned(
    given: Mapping[str, Any], notes: list[Note]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The unit and the time may also name levels of a frame's index."""
    X = given["X"]
    vectors = {name: given[name] for name in ("y", "treatment", "unit", "time", *SAMPLING)}
    if X is None:
        return align(np.empty((len(as_series("y", given["y"])), 0)), vectors, notes, "y")
    if isinstance(X, pd.DataFrame):
        for role, name in vectors.items():
            if isinstance(name, str) and name in X.index.names and name not in X.columns:
                vectors[role] = X.index.get_level_values(name)
    return align(X, vectors, notes)


def _report_changes(
    panel: Panel, frame: pd.DataFrame, series: Mapping[str, pd.Series], notes: list[Note]
) -> None:
    """Of what should be the same in all of a unit's rows."""
    if "clusters" in series and (moved := _varies_within_units(panel, series["clusters"])).any():
        raise ValueError(
            f"A unit changes its cluster in {rows_named(frame.index, moved)}. Give each unit one "
            "cluster, such as that of its first period."
        )
    columns = dict(frame.items()) | {name: series[name] for name in SAMPLING if name in series}
    if names := [k for k, each in columns.items() if _varies_within_units(panel, each).any()]:
        text = (
            f"{listing(names)} change{'s' * (len(names) == 1)} within units. Only each unit's "
            "earliest value is used, since later ones may be affected by the treatment."
        )
        notes.append(Note("covariates_change", MINOR, text))


def read_panel(
    given: Mapping[str, Any], family: str, strict: bool, notes: list[Note]
) -> tuple[Panel, dict[str, Any], pd.Index]:
    """From the arguments of ``fit``: the panel, those arguments by unit, and the table's index.

    By unit, the outcome is its whole change, and the treatment is not being among the last to get
    it. They serve to check the covariates.
    """
    frame, series = _aligned(given, notes)
    inputs = None if given["inputs"] is None else as_inputs(given["inputs"])
    check_rows(inputs, len(frame))
    (outcome,) = read_outcomes([series["y"]], family, given["event"])
    notes += outcome.notes
    report_missing_codes({"the outcome": outcome.values}, notes)
    if strict:
        _refuse_missing("outcome", series["y"], np.isnan(outcome.values))
    described = describe("treatment", series["treatment"])
    z = yes_or_no(described, series["treatment"], given["treated"], given["control"], notes)[0]
    panel = _as_panel(series, outcome.values, z, notes)
    _report_changes(panel, frame, series, notes)
    if not np.ptp(panel.cohort):
        raise ValueError(
            "All units take up the treatment in the same period, so none is left to compare with. "
            "Add units that get it later, or never."
        )
    first = panel.first_row
    by_unit = frame.iloc[first]
    filled = pd.DataFrame(panel.outcome)
    change = (filled.ffill().iloc[-1] - filled.bfill().iloc[0]).to_numpy()
    units = {name: series[name].iloc[first] if name in series else None for name in SAMPLING} | {
        "X": by_unit,
        "y": pd.Series(change, by_unit.index, name=series["y"].name),
        "treatment": pd.Series(
            panel.cohort < panel.cohort.max(), by_unit.index, name=series["treatment"].name
        ),
        "inputs": None if inputs is None else inputs.take(first),
    }
    return panel, units, frame.index
