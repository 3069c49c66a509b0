"""One validated, encoded data set."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import one_of
from torch_brs._support.streams import Stream
from torch_brs.data.arms import Arms, read_arms, read_two_arms
from torch_brs.data.columns import (
    as_binary,
    as_labels,
    as_numbers,
    as_scores,
    holds_numbers,
    is_scale,
    is_yes_no,
    refuse_a_row_of_units,
)
from torch_brs.data.encoder import Encoder, report_missing, typed
from torch_brs.data.evidence import design_effect, effective_weight
from torch_brs.data.frames import align, as_frame
from torch_brs.data.further import Further, describe, read_further
from torch_brs.data.inputs import Inputs, as_inputs, check_rows, table_beside
from torch_brs.data.missing_codes import report_missing_codes
from torch_brs.data.outliers import Bounds
from torch_brs.data.own_columns import not_plain
from torch_brs.data.review import Table, review
from torch_brs.data.screening import (
    covariate_bounds,
    outcome_bounds,
    refuse_copies,
    report_separation,
    usable_columns,
)
from torch_brs.data.spelling import match_columns
from torch_brs.data.weights import (
    Sampling,
    check_arms,
    expand,
    read_sampling,
    weightless_rows,
)

MISSING = ("impute", "model", "error")
FEW_MISSING = 20


@dataclass(frozen=True)
class Study:
    """Its rows are the user's that were kept or, for a table of counts, copies of those."""

    frame: pd.DataFrame  #: the covariates with missing values filled, on the user's index
    values: np.ndarray  #: (row, feature), standardised
    encoder: Encoder
    y: np.ndarray  #: NaN where it is missing, if that is to be modelled
    z: np.ndarray  #: the arms' numbers
    arms: Arms
    family: str
    bounds: Bounds  #: of the outcome as learners see it
    sampling: Sampling
    origin: np.ndarray  #: for each row, the kept row that it is, or is a copy of
    kept: pd.Series  #: for each of the user's rows, whether it is here
    given: list[str]  #: the covariates as the user gave them, with any that were left out
    names: dict[str, str]  #: of the outcome and the treatment
    notes: list[str]
    inputs: Inputs | None = None
    rules: tuple[dict[str, Any], ...] = ()  #: the encoder's, as plain data
    own_columns: pd.DataFrame | None = None  #: of the kept rows; see ``own_columns.not_plain``
    is_panel: bool = False  #: whether it looks like one in which units take up the treatment
    columns: dict[str, np.ndarray] = field(default_factory=dict)  #: a question's further ones

    @property
    def has_missing_outcomes(self) -> bool:
        """Whether some rows have no outcome."""
        return bool(np.isnan(self.y).any())

    @property
    def few_missing_outcomes(self) -> bool:
        """Whether some arm has too few rows with an outcome, or without, to learn who has one."""
        counts = np.bincount(2 * self.z + np.isnan(self.y), minlength=2 * len(self.arms))
        return bool(counts.min() < FEW_MISSING)

    @property
    def shape(self) -> Hashable:
        """Studies can share a batch if they share this."""
        columns = self.values.shape, self.encoder.categories, self.inputs and self.inputs.layout
        return (
            columns,
            self.family,
            len(self.arms),
            self.has_missing_outcomes,
            self.few_missing_outcomes,
            self.evidence,
        )

    @property
    def people(self) -> int:
        """How many the rows stand for."""
        return len(self.y) if self.sampling.count is None else round(self.sampling.count.sum())

    @property
    def evidence(self) -> float:
        """About how many independent outcomes there are: the rows, times a power of two.

        It is so coarse in order that the data sets of one design mostly agree in it.
        """
        share = self.effective_size / len(self.y) * np.mean(~np.isnan(self.y))
        return len(self.y) * 2.0 ** round(math.log2(share))

    @property
    def effective_size(self) -> float:
        """The effective sample size for who is treated, given the weights and the clusters."""
        if self.sampling.cluster is None:
            return self.sampling.effective_size(np.ones(len(self.z), bool))
        count, cluster = (
            None if each is None else torch.tensor(each[None])
            for each in (self.sampling.count, self.sampling.cluster)
        )
        z = torch.tensor(self.z[None])
        weight = effective_weight(torch.tensor(self.sampling.weight[None]), count, z >= 0)
        return float(weight.sum() / design_effect(weight, cluster, (z > 0).double()))


def _outcome(
    values: pd.Series, family: str, event: Any, notes: list[str]
) -> tuple[np.ndarray, str]:
    name = describe("outcome", values)
    if values.nunique() < 2:
        raise ValueError(f"{name} is constant or empty, so it has no effect to find. Check it.")
    if family == "auto":
        labels = as_labels(values) if values.nunique() <= 24 else None
        binary = labels is not None and (
            is_yes_no(labels) or (len(labels.cat.categories) == 2 and not holds_numbers(values))
        )
        family = "bernoulli" if binary or event is not None else "gaussian"
    if family == "bernoulli":
        return as_binary(name, values, event, "event", notes)[0], family
    if is_scale(values):
        return as_scores(name, values, notes), family
    return as_numbers(name, values), family


def _usable_rows(
    y: np.ndarray, others: dict[str, np.ndarray], missing: str, notes: list[str]
) -> np.ndarray:
    """The rows with a treatment and, unless its missing values are to be modelled, an outcome."""
    needed = others if missing == "model" else {"outcome": y} | others
    usable = np.ones(len(y), bool)
    for role, values in needed.items():
        usable &= ~np.isnan(values)
        count = int(np.isnan(values).sum())
        if not count:
            continue
        found = f"{count:,} {'row has' if count == 1 else 'rows have'} no {role}"
        if missing == "error":
            raise ValueError(f"{found}. Remove them, or use missing='impute' to leave them out.")
        advice = "missing='error' refuses missing values."
        if role == "outcome":
            advice = f"missing='model' (--missing model) corrects for who they are, and {advice}"
        notes.append(
            f"{found} and {'was' if count == 1 else 'were'} left out. The estimate describes the "
            f"other rows; {advice}"
        )
    return usable


def _check_variation(y: np.ndarray, z: np.ndarray, assigned: str) -> None:
    if np.ptp(y) == 0:
        raise ValueError(
            "The outcome is constant in the complete rows, so it has no effect to find."
        )
    if all(np.ptp(y[z == arm]) == 0 for arm in np.unique(z)):
        raise ValueError(
            f"The outcome is constant within each arm: it copies the {assigned}. Check it."
        )


def prepare(
    X: Any,
    y: Any,
    treatment: Any,
    *,
    sample_weight: Any = None,
    frequency_weight: Any = None,
    clusters: Any = None,
    treated: Any = None,
    control: Any = None,
    event: Any = None,
    family: str = "auto",
    missing: str = "impute",
    inputs: Any = None,
    seed: int = 0,
    further: Further | None = None,
) -> Study:
    """Check and encode. Whatever was changed or left out is in the study's ``notes``.

    The ``seed`` splits a large table of counts. With ``further``, there must be two arms, and
    ``treatment`` is whichever column forms them.
    """
    one_of("family", family, ("auto", "gaussian", "bernoulli"))
    strict = one_of("missing", missing, MISSING) == "error"
    if y is None or treatment is None:
        raise ValueError("Both the outcome and the treatment are needed: fit(X, y, treatment=z).")
    asked = further or Further()
    arm_column = asked.assigned.column
    given = {
        "y": y,
        arm_column: treatment,
        **asked.columns,
        "sample_weight": sample_weight,
        "frequency_weight": frequency_weight,
        "clusters": clusters,
    }
    notes: list[str] = []
    inputs = None if inputs is None else as_inputs(inputs)
    frame, series = align(table_beside(X, inputs), given, notes, "inputs" if X is None else "X")
    check_rows(inputs, len(frame))
    if not len(frame):
        raise ValueError("There are no rows. Check the data and any filter applied to it.")
    refuse_a_row_of_units(frame, series["y"], series[arm_column])
    keep = ~weightless_rows(series, len(frame), notes)
    weighted = {name: values[keep] for name, values in series.items()}
    assigned = weighted[arm_column]
    observed = weighted["y"]
    described = describe(arm_column, assigned)
    if further is None:
        arms, z = read_arms(described, assigned, treated, control, notes)
    else:
        arms, z = read_two_arms(described, assigned, treated, further.assigned.words, notes)
    outcome, family = _outcome(observed, family, event, notes)
    others = read_further(asked, weighted, notes)
    complete = _usable_rows(outcome, {arm_column: z} | others, missing, notes)
    others = {name: values[complete] for name, values in others.items()}
    keep[keep] = complete
    outcome = outcome[complete]
    z = z[complete].astype(np.int64)
    sampling = read_sampling({name: values[keep] for name, values in series.items()}, len(z), notes)
    arms, z = arms.numbered_by_size(z, sampling.weight)
    has_outcome = ~np.isnan(outcome)
    check_arms(arms, z, has_outcome, sampling, notes)
    _check_variation(outcome[has_outcome], z[has_outcome], arm_column)

    own_columns = frame[keep]
    typed_columns, dates = typed(own_columns, notes)
    columns = usable_columns(typed_columns, dates, sampling.count is not None, notes)
    if not columns and inputs is None:
        raise ValueError("No usable covariate is left. Pass at least one. " + " ".join(notes))
    names = {"outcome": "y" if observed.name is None else str(observed.name)}
    for role in (arm_column, *others):
        names[role] = role if series[role].name is None else str(series[role].name)
    table = Table(
        columns=typed_columns,
        covariates=list(columns),
        dates=dates,
        index=own_columns.index,
        y=outcome,
        z=z,
        arms=arms,
        sampling=sampling,
        names=names | {"treatment": names[arm_column]},
        has_inputs=inputs is not None,
    )
    origin, sampling = expand(sampling, Stream(seed))
    copies = {name: values[origin] for name, values in columns.items()}
    others = {name: values[origin] for name, values in others.items()}
    refuse_copies(copies, {arm_column: z[origin], "outcome": outcome[origin]} | others)
    separating = report_separation(copies, z[origin], arm_column, notes)
    report_missing_codes(columns | {"the outcome": outcome}, notes)
    report_missing(columns, strict, notes)
    is_panel = review(table, separating, notes)
    outcome = outcome[origin]
    encoder = Encoder.fit(copies, covariate_bounds(copies, outcome, sampling.count), dates)
    filled, values = encoder.transform(copies, own_columns.index[origin], notes)
    return Study(
        frame=filled,
        values=values,
        encoder=encoder,
        y=outcome,
        z=z[origin],
        arms=arms,
        family=family,
        bounds=outcome_bounds(copies, outcome, sampling.count, notes),
        sampling=sampling,
        origin=origin,
        kept=pd.Series(keep, frame.index),
        given=list(frame.columns),
        names=names,
        notes=notes,
        inputs=None if inputs is None else inputs.take(np.flatnonzero(keep)[origin]).checked(),
        rules=tuple(rule.as_plain(frame[rule.name]) for rule in encoder.rules),
        own_columns=not_plain(own_columns, columns),
        is_panel=is_panel,
        columns=others,
    )


def new_columns(encoder: Encoder, given: list[str], X: Any, notes: list[str]) -> pd.DataFrame:
    """New rows' covariates. A frame is read by name, and an array in the order of ``given``."""
    frame = as_frame(X)
    if not (hasattr(X, "columns") or isinstance(X, dict)):
        if frame.shape[1] != len(given):
            raise ValueError(
                f"X has {frame.shape[1]} columns and the fit had {len(given)}. Pass the same ones."
            )
        frame = frame.set_axis(given, axis=1)
    found = match_columns(encoder.names, frame.columns, notes)
    if not len(frame):
        raise ValueError("X has no rows to predict.")
    return frame[[found[name] for name in encoder.names]].set_axis(encoder.names, axis=1)


def encode_new(
    encoder: Encoder, given: list[str], X: Any, strict: bool, notes: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """New rows as the frame that learners see, and as the standardised matrix."""
    frame = new_columns(encoder, given, X, notes)
    columns = {rule.name: rule.read(frame[rule.name], notes) for rule in encoder.rules}
    report_missing(columns, strict, notes)
    return encoder.transform(columns, frame.index, notes)
