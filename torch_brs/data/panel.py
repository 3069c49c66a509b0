"""A panel in long format, checked, with one row for each unit and one outcome for each period."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, MINOR, Note, severity_of_losing
from torch_brs.data.arms import yes_or_no
from torch_brs.data.columns import as_labels, label
from torch_brs.data.frames import align_to_outcome, rows_named
from torch_brs.data.further import describe
from torch_brs.data.inputs import as_inputs, check_rows
from torch_brs.data.limits import MAX_PERIODS, MAX_ROWS
from torch_brs.data.missing_codes import report_missing_codes
from torch_brs.data.outcomes import read_outcomes
from torch_brs.data.periods import numbered_periods, order_of
from torch_brs.data.study import SAMPLING
from torch_brs.data.weights import weightless_rows


class Panel(NamedTuple):
    periods: pd.Index  #: as the user wrote them, in order
    outcome: np.ndarray  #: (period, unit), NaN where it is missing
    cohort: np.ndarray  #: each unit's first treated period, or the number of periods if it has none
    first_row: np.ndarray  #: the place of each unit's earliest row, increasing
    unit: np.ndarray  #: each row's, or −1 if its unit is left out
    in_order: np.ndarray  #: the rows by unit, and then by period
    is_before: np.ndarray  #: for each row, whether its unit is not yet treated
    is_sorted: bool  #: whether all the units are here, and come in the order of their labels


def refuse_missing(role: str, values: pd.Series, missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(
            f"{describe(role, values)} is missing in {rows_named(values.index, missing)}. Fill it "
            "in, or leave those rows out."
        )


def read_periods(
    time: pd.Series, unit: np.ndarray, notes: list[Note]
) -> tuple[np.ndarray, pd.Index]:
    order = order_of(time)
    refuse_missing("time", time, np.isnan(order))
    period, periods = numbered_periods(time, order, unit, notes)
    if not 2 <= len(periods) <= MAX_PERIODS:
        raise ValueError(
            f"{describe('time', time)} has {len(periods):,} periods, and a panel needs from 2 to "
            f"{MAX_PERIODS:,}. Give all units the same periods, such as months, from before the "
            "treatment and after."
        )
    return period, periods


def _without_empty_periods(
    outcome: np.ndarray, cohort: np.ndarray, periods: pd.Index, notes: list[Note]
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """A unit that begins in one is first seen treated in the next period that has outcomes."""
    has_outcomes = ~np.isnan(outcome).all(1)
    if has_outcomes.all():
        return outcome, cohort, periods
    text = (
        f"No unit has an outcome in {listing(list(map(str, periods[~has_outcomes])), 5)}. Periods "
        "are counted without those, in the cohorts and in the event study."
    )
    notes.append(Note("periods_left_out", MINOR, text))
    return outcome[has_outcomes], np.append(0, has_outcomes.cumsum())[cohort], periods[has_outcomes]


def _refuse_repeats(unit: pd.Series, cell: np.ndarray) -> None:
    if (repeated := pd.Index(cell).duplicated(keep=False)).any():
        raise ValueError(
            f"A unit has several rows in one period: {unit[repeated].tolist()[0]!r}, for one, in "
            f"{rows_named(unit.index, repeated)}. Keep one row for each unit and period. If the "
            "rows are other people in each period, name their group in the place of the unit: "
            "group=... (--group)."
        )


def refuse_switching_off(unit: pd.Series, is_off_again: np.ndarray) -> None:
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
            "units must be followed over time; for other people in each period, give group=..."
        )
    return usable


def _as_panel(
    series: Mapping[str, pd.Series], y: np.ndarray, z: np.ndarray, notes: list[Note]
) -> Panel:
    """``series`` has the unit, the time and the treatment as given. ``y`` and ``z`` are numbers."""
    unit = as_labels(series["unit"], notes).cat.codes.to_numpy(np.int64)
    refuse_missing("unit", series["unit"], unit < 0)
    refuse_missing("treatment", series["treatment"], np.isnan(z))
    period, periods = read_periods(series["time"], unit, notes)
    units = int(unit.max()) + 1
    if units * len(periods) > 5 * MAX_ROWS:
        raise ValueError(
            f"There are {units:,} units and {len(periods):,} periods, and their product may be at "
            f"most {5 * MAX_ROWS:,}. Use longer periods, or a sample of the units."
        )
    _refuse_repeats(series["unit"], unit * len(periods) + period)
    cohort = np.full(units, len(periods))
    np.minimum.at(cohort, unit[z > 0], period[z > 0])
    refuse_switching_off(series["unit"], (z == 0) & (period > cohort[unit]))
    outcome = np.full((len(periods), units), np.nan)
    outcome[period, unit] = y
    is_before = period < cohort[unit]
    outcome, cohort, periods = _without_empty_periods(outcome, cohort, periods, notes)
    in_order = np.lexsort((period, unit))
    first_row = in_order[np.flatnonzero(np.diff(unit[in_order], prepend=-1))]
    kept = np.flatnonzero(_usable_units(outcome, cohort, notes))
    kept = kept[first_row[kept].argsort()]
    number = np.full(units, -1)
    number[kept] = np.arange(len(kept))
    labels = series["unit"].iloc[first_row[kept]]
    is_sorted = bool(labels.is_monotonic_increasing) and len(kept) == units
    return Panel(
        periods,
        outcome[:, kept],
        cohort[kept],
        first_row[kept],
        number[unit],
        in_order,
        is_before,
        is_sorted,
    )


def _earliest_known(panel: Panel, is_known: np.ndarray) -> np.ndarray:
    """For each unit, the first of its rows that ``is_known``, or else its earliest."""
    rows = panel.in_order[(is_known & (panel.unit >= 0))[panel.in_order]]
    units, first = np.unique(panel.unit[rows], return_index=True)
    chosen = panel.first_row.copy()
    chosen[units] = rows[first]
    return chosen


def _varies_within_units(panel: Panel, values: pd.Series) -> np.ndarray:
    """Which rows have another value than their unit's earliest one."""
    is_known = values.notna().to_numpy()
    codes = pd.factorize(values.astype(str) if values.dtype == object else values)[0]
    return (
        is_known
        & (panel.unit >= 0)
        & (codes != codes[_earliest_known(panel, is_known)][panel.unit])
    )


def _baseline(panel: Panel, frame: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    """Each unit's earliest value. Only a column that never changes may give one from later on."""
    columns, late = {}, []
    for name, values in frame.items():
        is_known = values.notna().to_numpy()
        if _varies_within_units(panel, values).any():
            is_known = is_known & panel.is_before
        rows = _earliest_known(panel, is_known)
        late += [name] * bool((is_known & ~panel.is_before)[rows].any())
        columns[name] = values.array[rows]
    if late:
        text = (
            f"For some units {listing(late)} is known only from after their treatment began, and "
            "that value was used. Leave it out if the treatment may have changed it."
        )
        notes.append(Note("covariates_late", CAUTION, text))
    return pd.DataFrame(columns, frame.index[panel.first_row])


def refuse_first_periods(series: Mapping[str, pd.Series]) -> None:
    """Other packages take each unit's first treated period in the place of the treatment."""
    treatment = series["treatment"].drop_duplicates().dropna()
    starts = set(map(label, treatment)) & set(map(label, series["time"].drop_duplicates()))
    by_unit = series["treatment"].groupby(series["unit"].to_numpy(), observed=True)
    if starts - {"0", "1"} and by_unit.nunique().max() == 1:
        raise ValueError(
            f"{describe('treatment', treatment)} seems to hold each unit's first treated period. "
            "It must say whether the unit is treated in that period: pass time >= start, with "
            "False for the units that are never treated."
        )


def aligned(
    given: Mapping[str, Any], notes: list[Note]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The unit and the time may also name levels of a frame's index."""
    X = given["X"]
    vectors = {name: given[name] for name in ("y", "treatment", "unit", "time", *SAMPLING)}
    if isinstance(X, pd.DataFrame):
        for role, name in vectors.items():
            if isinstance(name, str) and name in X.index.names and name not in X.columns:
                vectors[role] = X.index.get_level_values(name)
    return align_to_outcome(X, vectors, notes)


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
    frame, series = aligned(given, notes)
    inputs = None if given["inputs"] is None else as_inputs(given["inputs"])
    check_rows(inputs, len(frame))
    index = frame.index
    rows = np.flatnonzero(~weightless_rows(series, len(frame), notes))
    frame, series = frame.iloc[rows], {name: each.iloc[rows] for name, each in series.items()}
    refuse_first_periods(series)
    (outcome,) = read_outcomes([series["y"]], family, given["event"])
    notes += outcome.notes
    report_missing_codes({"the outcome": outcome.values}, notes)
    if strict:
        refuse_missing("outcome", series["y"], np.isnan(outcome.values))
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
    by_unit = _baseline(panel, frame, notes)
    filled = pd.DataFrame(panel.outcome)
    change = (filled.ffill().iloc[-1] - filled.bfill().iloc[0]).to_numpy()
    units = {name: series[name].iloc[first] if name in series else None for name in SAMPLING} | {
        "X": by_unit,
        "y": pd.Series(change, by_unit.index, name=series["y"].name),
        "treatment": pd.Series(
            panel.cohort < panel.cohort.max(), by_unit.index, name=series["treatment"].name
        ),
        "inputs": None if inputs is None else inputs.take(rows[first]),
    }
    return panel._replace(first_row=rows[first]), units, index
