"""Look a table over for what would make a fit of it mislead. It warns, and changes nothing."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torch_brs._support.notes import Note
from torch_brs.data import averages, leakage, other_questions, repeated_units
from torch_brs.data.arms import Arms
from torch_brs.data.encoder import Column
from torch_brs.data.repeated_units import Codes
from torch_brs.data.screening import ENOUGH_ROWS, as_codes
from torch_brs.data.weights import Sampling


def _codes(values: Column) -> np.ndarray:
    """Number the values in their order. Missing values come last, and are one value."""
    return np.unique(as_codes(values), return_inverse=True)[1]


def _named_levels(index: pd.Index) -> dict[str, np.ndarray]:
    """A panel often has its units and periods in the index."""
    levels = [index.get_level_values(k) for k, name in enumerate(index.names) if name is not None]
    return {str(each.name): pd.Categorical(each).codes.astype(float) for each in levels}


@dataclass(frozen=True)
class Table:
    """The user's rows that are in use."""

    columns: Codes  #: from ``codes_of``, also of those that were left out
    covariates: Collection[str]
    dates: Collection[str]
    y: np.ndarray
    z: np.ndarray
    arms: Arms
    sampling: Sampling
    names: dict[str, str]  #: of the outcome and the treatment
    has_inputs: bool
    knows_censoring: bool  #: see ``Further``


def _dependence(table: Table, columns: Codes, covariates: Codes, y: np.ndarray) -> Note | None:
    """The first sign that rows depend on each other. Rows that look alike may differ in inputs."""
    found = repeated_units.repeated_id(columns) or repeated_units.numbered_imputations(columns)
    found = found or repeated_units.ids_in_several_arms(columns, y, table.z)
    if not table.has_inputs:
        found = found or repeated_units.repeated_rows(covariates, y, table.z)
        found = found or repeated_units.near_copies(covariates, y, table.z)
    return found or other_questions.repeated_measures(columns)


def codes_of(columns: Mapping[str, Column], index: pd.Index) -> Codes:
    return {name: _codes(each) for name, each in {**_named_levels(index), **columns}.items()}


def review(table: Table, named: Collection[str], notes: list[Note]) -> bool:
    """Add the warnings, and tell whether it is a panel in which units take up the treatment.

    The covariates that have been ``named`` as separating the arms are not named again.
    """
    sampling = table.sampling
    columns = table.columns
    covariates = {name: columns[name] for name in table.covariates}
    y = _codes(table.y)
    treated = table.z != table.arms.control
    leakage.report_functions_of_outcome(covariates, y, ~np.isnan(table.y), sampling, notes)
    leakage.report_copies_of_arms(covariates, named, table.arms, table.z, sampling, notes)
    panel = other_questions.before_and_after(covariates, table.dates, treated)
    dependence = None
    if sampling.count is None:
        panel = other_questions.adoption_in_a_panel(columns, sampling.cluster, treated) or panel
        if sampling.cluster is None and len(y) >= ENOUGH_ROWS:
            dependence = _dependence(table, columns, covariates, y)
    elif sampling.cluster is None:
        averages.report_counted_means(covariates, table.y, table.z, sampling.count, notes)
    if sampling.cluster is not None and sampling.count is None:
        dependence = repeated_units.units_in_several_arms(sampling.cluster, y, table.z)
    censoring = other_questions.censored_times(table.names["outcome"], table.y, covariates)
    bins = other_questions.binned_dose(table.names["treatment"], table.arms)
    censoring = None if table.knows_censoring else censoring
    notes += filter(None, [dependence, panel, censoring, bins])
    return panel is not None
