"""One validated, encoded data set, with one outcome."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import one_of
from torch_brs._support.notes import Note
from torch_brs._support.streams import Stream
from torch_brs.data.arms import Arms, read_arms, read_two_arms
from torch_brs.data.columns import refuse_a_row_of_units
from torch_brs.data.embedding_columns import embedding_columns
from torch_brs.data.encoder import Encoder, report_missing, typed
from torch_brs.data.evidence import design_effect, effective_weight
from torch_brs.data.fixed_effects import Nested, find_nested, with_cluster_labels
from torch_brs.data.frames import align, as_series
from torch_brs.data.further import Further, describe, halves_of_a_dose, read_further
from torch_brs.data.inputs import Inputs, as_inputs, check_rows, table_beside
from torch_brs.data.leakage import report_functions_of_outcome, report_identities
from torch_brs.data.limits import MANY_LEVELS, MAX_LEVELS
from torch_brs.data.missing_codes import report_missing_codes
from torch_brs.data.outcomes import (
    Outcome,
    about_outcome,
    check_variation,
    read_outcomes,
    usable_rows,
)
from torch_brs.data.outliers import Bounds
from torch_brs.data.own_columns import not_plain
from torch_brs.data.review import Table, codes_of, review
from torch_brs.data.screening import (
    covariate_bounds,
    outcome_bounds,
    refuse_copies,
    report_lone_levels,
    report_separation,
    usable_columns,
)
from torch_brs.data.texts import refuse_no_text, report_texts, with_texts
from torch_brs.data.weights import Sampling, check_arms, expand, read_sampling, weightless_rows
from torch_brs.data.winsorizing import winsorized

MISSING = ("impute", "model", "error")
FEW_MISSING = 20
#: An arm needs so many values other than its commonest for learners to be fitted to a column.
FEWEST_OTHERS = 20
SAMPLING = "sample_weight", "frequency_weight", "clusters"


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
    notes: list[Note]
    inputs: Inputs | None = None
    rules: tuple[dict[str, Any], ...] = ()  #: the encoder's, as plain data
    own_columns: pd.DataFrame | None = None  #: of the kept rows; see ``own_columns.not_plain``
    is_panel: bool = False  #: whether it looks like one in which units take up the treatment
    columns: dict[str, np.ndarray] = field(default_factory=dict)  #: a question's further ones
    embedding: tuple[str, ...] = ()  #: the covariates that seem to be one
    has_a_known_order: bool = True  #: whether a user could give something for each kept row

    @property
    def covariates(self) -> pd.DataFrame:
        """The ``frame`` without what stands for fixed effects."""
        return self.frame.drop(columns=means) if (means := self.encoder.level_means) else self.frame

    @property
    def arm_shares(self) -> np.ndarray:
        return np.bincount(self.z, self.sampling.weight) / self.sampling.weight.sum()

    @property
    def has_covariates(self) -> bool:
        return bool(self.values.shape[1]) or self.inputs is not None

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
            tuple(self.encoder.codes),
            self.family,
            len(self.arms),
            self.has_missing_outcomes,
            self.few_missing_outcomes,
            self.evidence,
            self.embedding,
            self.sampling.kind,
            tuple(bool(np.isin(each, (0, 1)).all()) for each in self.columns.values()),
            self.nearly_constant,
        )

    @property
    def nearly_constant(self) -> frozenset[tuple[str, int]]:
        """The further columns and arms with too little variation to learn from.

        Such is uptake under one-sided compliance. The inverse weights then adjust on their own.
        """
        people = np.ones(len(self.z)) if self.sampling.count is None else self.sampling.count

        def others(values: np.ndarray, inside: np.ndarray) -> float:
            typical = np.sort(values[inside])[inside.sum() // 2]
            return people[inside & (values != typical)].sum()

        return frozenset(
            (name, arm)
            for name, values in self.columns.items()
            for arm in range(len(self.arms))
            if others(values, self.z == arm) < FEWEST_OTHERS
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


@dataclass(frozen=True)
class _Source:
    """What all outcomes have in common. Arrays are of the rows that have a weight."""

    frame: pd.DataFrame  #: of all the user's rows, as are the ``series`` and the ``inputs``
    series: dict[str, pd.Series]
    inputs: Inputs | None
    has_weight: np.ndarray
    arms: Arms
    arm_column: str
    z: np.ndarray
    others: dict[str, np.ndarray]
    notes: list[Note]
    several: bool  #: outcomes
    given: list[str]  #: the covariates, with any that are read as text
    further: Further
    is_randomised: bool
    most_levels: int
    winsorize: Any

    def exposures(self, usable: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        """What was assigned, as numbers: a dose, or indicators of the arms or the cohorts."""
        if self.further.is_continuous:
            return {self.arm_column: self.others[self.arm_column][usable]}
        if self.further.cohorts is not None:
            z = self.further.cohorts[self.kept(usable)]
        return {f"{self.arm_column} {each}": 1.0 * (z == each) for each in np.unique(z)[1:]}

    def kept(self, usable: np.ndarray) -> np.ndarray:
        """Among all the user's rows."""
        keep = self.has_weight.copy()
        keep[keep] = usable
        return keep

    def sampling(self, usable: np.ndarray, notes: list[Note]) -> Sampling:
        keep = self.kept(usable)
        given = {name: self.series[name][keep] for name in SAMPLING if name in self.series}
        return read_sampling(given, int(keep.sum()), notes)


def _studies(
    source: _Source,
    usable: np.ndarray,
    outcomes: Sequence[Outcome],
    strict: bool,
    needs_covariates: bool,
    seed: int,
) -> list[Study]:
    """Of ``outcomes`` that can use the same rows, and so share their covariates."""
    notes: list[Note] = []
    keep = source.kept(usable)
    arm_column, further = source.arm_column, source.further
    sampling = source.sampling(usable, notes)
    arms, z = source.arms, source.z[usable].astype(np.int64)
    if not further.takes_several_arms:
        arms, z = arms.numbered_by_size(z, sampling.weight)
    outcomes = [winsorized(each, usable, sampling.weight, source.winsorize) for each in outcomes]
    ys = np.stack([outcome.values[usable] for outcome in outcomes])
    for outcome, y in zip(outcomes, ys):
        has_outcome = ~np.isnan(y)
        if not further.checks_arms:
            continue
        with about_outcome(outcome.name, source.several):
            check_arms(arms, z, has_outcome, sampling, outcome.notes)
            check_variation(y[has_outcome], z[has_outcome], arm_column)

    own_columns = source.frame[keep]
    has_fixed_effects = sampling.cluster is not None and not source.is_randomised
    labelled = own_columns
    if has_fixed_effects:
        labelled = with_cluster_labels(own_columns, source.series["clusters"][keep])
    typed_columns, dates = typed(labelled, notes)
    columns = usable_columns(typed_columns, dates, sampling.count is not None, notes)
    exposures = source.exposures(usable, z) if has_fixed_effects else {}
    nested = []
    if has_fixed_effects and sampling.cluster is not None:
        nested = find_nested(columns, sampling.cluster, exposures, notes)
    if not columns and needs_covariates:
        found = " ".join(source.notes + notes)
        raise ValueError(f"No usable covariate is left. Pass at least one. {found}")
    origin, copied = expand(sampling, Stream(seed))
    copies = {name: values[origin] for name, values in columns.items()}
    others = {name: values[usable][origin] for name, values in source.others.items()}
    refuse_copies(copies, {arm_column: z[origin]})
    for y in ys:
        refuse_copies(copies, {"outcome": y[origin]})
    refuse_copies(copies, others)
    separating = report_separation(copies, z[origin], arm_column, notes)
    report_missing_codes(columns, notes)
    report_missing(columns, strict, notes)
    bounds = covariate_bounds(copies, ys[:, origin], copied.count)
    exposures = {name: values[origin] for name, values in exposures.items()}
    fixed_effects = Nested(nested, exposures, copied.weight) if nested else None
    encoder = Encoder.fit(copies, bounds, dates, fixed_effects, source.most_levels)
    if not source.is_randomised:
        report_lone_levels(copies, encoder.codes, notes)
    filled, values = encoder.transform(copies, own_columns.index[origin], notes)
    codes = codes_of(typed_columns, own_columns.index)
    rows = np.flatnonzero(keep)[origin]
    inputs = None if source.inputs is None else source.inputs.take(rows).checked()
    if source.inputs is not None and inputs is not None:
        refuse_no_text(inputs)
        report_texts(source.inputs.take(keep), strict, notes)
    has_inputs = inputs is not None
    shared: dict[str, Any] = {
        "frame": filled,
        "values": values,
        "encoder": encoder,
        "z": z[origin],
        "arms": arms,
        "sampling": copied,
        "origin": origin,
        "kept": pd.Series(keep, source.frame.index),
        "given": source.given,
        "inputs": inputs,
        "rules": tuple(rule.as_plain(source.frame[rule.name]) for rule in encoder.rules),
        "own_columns": not_plain(own_columns, columns),
        "columns": others,
    }

    def study(outcome: Outcome, y: np.ndarray) -> Study:
        own = [*source.notes, *outcome.notes, *notes]
        names = {"outcome": outcome.name}
        for role in (arm_column, *others):
            name = source.series[role].name
            names[role] = role if name is None else str(name)
        report_missing_codes({"the outcome": y}, own)
        reviewed = names | {"treatment": names[arm_column]}
        table = Table(
            codes,
            list(columns),
            dates,
            y,
            z,
            arms,
            sampling,
            reviewed,
            has_inputs,
            further.knows_censoring,
        )
        exposure = others[arm_column] if further.is_continuous else None
        report_identities(copies, y[origin], z[origin], exposure, reviewed, own)
        if further.knows_censoring:
            for events in source.others.values():
                covariates = {name: codes[name] for name in columns}
                event = events[usable].astype(np.int64)
                report_functions_of_outcome(covariates, event, event >= 0, sampling, own)
        embedding = embedding_columns(encoder, values, y[origin], z[origin])
        return Study(
            y=y[origin],
            family=outcome.family,
            names=names,
            notes=own,
            is_panel=review(table, separating, own),
            bounds=outcome_bounds(
                copies, y[origin], copied.count, [] if further.goes_by_ranks else own
            ),
            embedding=embedding,
            **shared,
        )

    return list(map(study, outcomes, ys))


def _resampled_together(studies: list[Study], source: _Source, usable: np.ndarray) -> list[Study]:
    """``usable`` are the rows that any of the ``studies`` has."""
    joint = source.sampling(usable, []).resampled
    place = np.cumsum(source.kept(usable)) - 1

    def with_joint(study: Study) -> Study:
        unit = joint.unit[place[study.kept.to_numpy()][study.origin]]
        return replace(study, sampling=replace(study.sampling, joint=joint._replace(unit=unit)))

    return list(map(with_joint, studies))


def prepare_each(
    X: Any,
    ys: Sequence[Any],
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
    needs_covariates: bool = True,
    is_randomised: bool = False,
    texts: Sequence[str] = (),
    takes_codes: bool = False,
    winsorize: Any = None,
) -> list[Study]:
    """Check and encode, for each outcome. What was changed or left out is in a study's ``notes``.

    The ``seed`` splits a large table of counts. With ``further``, ``treatment`` is whichever
    column forms the arms. Unless it ``needs_covariates``, X may be ``None``.
    ``texts`` names the columns that learners read as text. If the fit ``takes_codes``, a
    date's day and a category of many levels are such.
    """
    one_of("family", family, ("auto", "gaussian", "bernoulli"))
    strict = one_of("missing", missing, MISSING) == "error"
    if any(y is None for y in ys) or treatment is None:
        raise ValueError("Both the outcome and the treatment are needed: fit(X, y, treatment=z).")
    asked = further or Further(can_model_missing=True)
    arm_column = asked.assigned.column
    outcome_keys = ["y"] if len(ys) == 1 else [f"outcome {k + 1}" for k in range(len(ys))]
    given = dict(zip(outcome_keys, ys)) | {arm_column: treatment, **asked.columns}
    given |= zip(SAMPLING, (sample_weight, frequency_weight, clusters))
    notes: list[Note] = []
    inputs = None if inputs is None else as_inputs(inputs)
    if not needs_covariates and X is None and inputs is None:
        rows = len(as_series("treatment", treatment))
        frame, series = align(np.empty((rows, 0)), given, notes, "treatment")
    else:
        frame, series = align(table_beside(X, inputs), given, notes, "inputs" if X is None else "X")
    check_rows(inputs, len(frame))
    if not len(frame):
        raise ValueError("There are no rows. Check the data and any filter applied to it.")
    covariates = list(frame.columns)
    inputs, text_columns = with_texts(inputs, frame, texts, notes)
    frame = frame.drop(columns=text_columns)
    refuse_a_row_of_units(frame, series[outcome_keys[0]], series[arm_column])
    has_weight = ~weightless_rows(series, len(frame), notes)
    weighted = {name: values[has_weight] for name, values in series.items()}
    described = describe(arm_column, weighted[arm_column])
    if further is None or further.takes_several_arms:
        arms, z = read_arms(described, weighted[arm_column], treated, control, notes)
    elif further.is_continuous:
        arms, z = halves_of_a_dose(described, weighted[arm_column], further.assigned.words)
    else:
        words = further.assigned.words
        arms, z = read_two_arms(described, weighted[arm_column], treated, control, words, notes)
    outcomes = read_outcomes([weighted[key] for key in outcome_keys], family, event)
    others = read_further(asked, weighted, notes)
    source = _Source(
        frame,
        series,
        inputs,
        has_weight,
        arms,
        arm_column,
        z,
        others,
        notes,
        len(ys) > 1,
        covariates,
        asked,
        is_randomised,
        MANY_LEVELS if takes_codes and not is_randomised else MAX_LEVELS,
        winsorize,
    )

    needed = {arm_column: z} | others
    usable = []
    for outcome in outcomes:
        with about_outcome(outcome.name, source.several):
            usable.append(
                usable_rows(outcome.values, needed, missing, asked.can_model_missing, outcome.notes)
            )
    alike = defaultdict(list)
    for number, own in enumerate(usable):
        alike[own.tobytes()].append(number)
    found: dict[int, Study] = {}
    for numbers in alike.values():
        some = [outcomes[k] for k in numbers]
        rules = strict, inputs is None and needs_covariates, seed
        found |= zip(numbers, _studies(source, usable[numbers[0]], some, *rules))
    studies = [found[k] for k in range(len(outcomes))]
    return studies if len(alike) == 1 else _resampled_together(studies, source, np.any(usable, 0))


def prepare(X: Any, y: Any, treatment: Any, **options: Any) -> Study:
    """``prepare_each`` for one outcome."""
    return prepare_each(X, [y], treatment, **options)[0]
