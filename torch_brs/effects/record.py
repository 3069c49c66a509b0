"""All that is kept of a fit, as plain arrays and tables. Every later result is derived from it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.devices import OnHost
from torch_brs._support.notes import Note
from torch_brs._support.streams import Stream
from torch_brs.data.arms import Arms
from torch_brs.data.batch import Column
from torch_brs.data.limits import MANY_LEVELS, MAX_LEVELS
from torch_brs.data.weights import Sampling
from torch_brs.effects.arm_means import ArmMeans
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.contrasts import Contrast, Derived, derived, usual_contrasts
from torch_brs.effects.data import Data
from torch_brs.effects.effect import Effect
from torch_brs.effects.estimands import Population, Undefined, difference
from torch_brs.effects.few_events import Events
from torch_brs.effects.question import Question
from torch_brs.effects.reducer import Reducer
from torch_brs.effects.scores import Nuisances, Units, residual_weights
from torch_brs.effects.statistics import Adjusted, Held


def per_unit(values: Tensor) -> np.ndarray:
    """A record's tensor of a single draw, as (arm, unit)."""
    return values[0, :, 0].numpy()


def _as_batch(values: np.ndarray | None) -> Any:
    if values is None:
        return None
    array = np.asarray(values)[None]
    return torch.from_numpy(array if array.flags.writeable else array.copy())


def reducer_of(sampling: Sampling, stream: Stream, group: np.ndarray | None = None) -> Reducer:
    """For one data set and one chain, on the CPU."""
    weight = _as_batch(sampling.weight)
    cluster = _as_batch(sampling.cluster)
    bootstrap = Bootstrap([stream], 1, weight, cluster, _as_batch(sampling.count))
    return Reducer(weight, bootstrap, None if group is None else torch.tensor(group))


NO_LEARNERS = pd.DataFrame(
    index=pd.MultiIndex.from_tuples([], names=["synthesis", "learner"]),
    columns=["loss", "weight"],
    dtype=float,
)
#: In the record of a question that learns in rounds.
NO_NUISANCES = Nuisances(torch.empty(1, 0, 0, 0), torch.empty(1, 0, 0, 0))


@dataclass(frozen=True)
class Record(OnHost):
    """Outcomes are standardised, as (outcome − centre) / scale, except in ``draws`` and σ².

    Nuisances are batches of one on the CPU. Syntheses go by name, such as "control". The units are
    the rows that were kept or, since format version 3, the copies of a table of counts.
    """

    settings: dict[str, Any]  #: for the reader; it includes the seed
    names: dict[str, str]  #: of the outcome and the treatment
    arms: Arms
    family: str
    centre: float
    scale: float
    clip: float
    notes: list[Note]
    covariates: pd.DataFrame  #: with missing values filled
    kept: pd.DataFrame  #: one column: for each of the user's rows, whether it was used
    y: np.ndarray  #: NaN where it is missing
    z: np.ndarray  #: the arms' numbers
    weight: np.ndarray
    count: np.ndarray | None  #: the people in each row; ``weight`` is for all of them
    cluster: np.ndarray | None
    draws: dict[str, np.ndarray]  #: by statistic or population, (chain, draw, component)
    means: Nuisances = NO_NUISANCES  #: the posterior means
    snapshots: Nuisances = NO_NUISANCES  #: thinned draws
    #: From fits that have not seen the row, for the robustness value.
    held_out: Nuisances = NO_NUISANCES
    # The record of a study's replicate lacks these four.
    comparators: dict[str, Nuisances] = field(default_factory=dict)
    learners: pd.DataFrame = field(default_factory=NO_LEARNERS.copy)  #: by synthesis and learner
    #: By synthesis and name, (chain, draw, …).
    parameters: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    #: By synthesis, the posterior mean of β, (unit, field).
    weights: dict[str, np.ndarray] = field(default_factory=dict)
    curves: pd.DataFrame | None = None  #: of the networks' training
    input_summaries: pd.DataFrame | None = None  #: by unit, what the networks read in its inputs
    #: The error that is left in μ, (arm, direction, unit), as ``effects.correction`` describes it.
    directions: np.ndarray | None = None
    by_repeat: dict[str, np.ndarray] | None = None  #: by population, the arms' means (repeat, arm)
    reading: dict[str, Any] | None = None  #: of the covariates, as in ``data.reading_rules``
    origin: np.ndarray | None = None  #: for copies of counted rows, the kept row of each
    subsample: np.ndarray | None = None  #: of each such copy, if they are not single people
    own_columns: pd.DataFrame | None = None  #: of the kept rows; see ``data.own_columns``
    question: Question = field(default_factory=ArmMeans)
    #: For each further column of the question: its standardised values ``y``, their ``centre`` and
    #: ``scale``, and its nuisance's ``means``, ``snapshots`` and any ``directions``. Each is a
    #: batch of one.
    further: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    #: Like ``weights``. They are worked out only when they are asked for or saved.
    weight_sds: dict[str, np.ndarray] | None = None
    bias_checks: pd.DataFrame | None = None  #: as ``diagnostics.remaining_bias`` makes them
    #: Like ``draws``, (1, 1, …), where the estimates are not their means.
    estimates: dict[str, np.ndarray] = field(default_factory=dict)
    #: Likewise, how far the correction for shared bias has moved them.
    corrections: dict[str, np.ndarray] = field(default_factory=dict)
    # The rest is for a question that learns in rounds.
    #: As in ``Data``, without the dimension of the replicate.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    shared: dict[str, np.ndarray] = field(default_factory=dict)
    #: Under "columns" and "shared", those that differ without the correction.
    uncorrected: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    labels: pd.DataFrame | None = None  #: of the points of its tables, such as a panel's periods

    @property
    def covariate_names(self) -> list[str]:
        """As the user knows them. Format version 1 has only the encoded ones."""
        if self.reading is None:
            return list(self.covariates)
        return (
            []
            if self.reading.get("nothing learned")
            else [rule["name"] for rule in self.reading["rules"]]
        )

    @property
    def text_names(self) -> list[str]:
        """The columns of X that were read as text."""
        return list((self.reading or {}).get("texts", []))

    @property
    def left_out(self) -> list[str]:
        """The columns of X that are no covariates."""
        in_use = {*self.covariate_names, *self.text_names}
        return [name for name in (self.reading or {}).get("given", []) if name not in in_use]

    @property
    def has_inputs(self) -> bool:
        """Beside any texts."""
        if self.input_summaries is None:
            return bool((self.reading or {}).get("inputs"))
        return self.input_summaries.columns[0].startswith("inputs")

    @property
    def has_covariates(self) -> bool:
        return bool(self.covariates.shape[1] or self.text_names or self.has_inputs)

    @property
    def has_nuisances_by_arm(self) -> bool:
        return bool(self.means.outcome.numel())

    @property
    def source(self) -> np.ndarray:
        """For each unit, the user's kept row that it is, or is a copy of."""
        return np.arange(len(self.covariates)) if self.origin is None else self.origin

    @property
    def first_copies(self) -> np.ndarray:
        """A unit for each of the user's kept rows."""
        return np.flatnonzero(np.diff(self.source, prepend=-1))

    @property
    def adjusted_for(self) -> pd.DataFrame:
        """The covariates, and what stands for the inputs."""
        if self.input_summaries is None:
            return self.covariates
        summaries = self.input_summaries.set_axis(self.covariates.index)
        return pd.concat([self.covariates, summaries], axis=1)

    @property
    def most_levels(self) -> int:
        """Of a category of which the learners got a column for each."""
        return MANY_LEVELS if (self.reading or {}).get("codes") else MAX_LEVELS

    @property
    def features(self) -> pd.DataFrame:
        """``adjusted_for`` as numbers, with a column such as "site=north" for each level."""
        frame = self.adjusted_for
        many = [
            k
            for k, each in frame.select_dtypes("category").items()
            if each.nunique() > MAX_LEVELS + 1
        ]
        frame = frame.drop(columns=many)  # whose columns might not fit in memory
        return pd.get_dummies(frame, prefix_sep="=", dtype=float) if frame.shape[1] else frame

    @property
    def from_first_release(self) -> bool:
        return self.settings["torch-brs"] == "0.1.0"

    @property
    def is_of_an_earlier_release(self) -> bool:
        """Up to 0.3.0. What is worked out from it then follows the rules of that time."""
        return self.settings["torch-brs"] in ("0.1.0", "0.2.0", "0.3.0")

    @property
    def randomised(self) -> bool:
        """Whether the fit was told the design of an experiment."""
        return bool(self.settings.get("randomised"))

    @property
    def is_design_based(self) -> bool:
        """Whether it is of an experiment without a synthesis."""
        return self.randomised and "warmup" not in self.settings

    @property
    def out_of_fold(self) -> bool:
        """Whether ``means`` leave each row's residual whole."""
        cross_fitted = self.settings["folds"] > 1 and self.settings["preset"] != "paper"
        return cross_fitted and not self.from_first_release

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.weight, self.count, self.cluster, self.subsample)

    @property
    def people(self) -> np.ndarray:
        """How many each row stands for."""
        return np.ones(len(self.z), np.int64) if self.count is None else self.count

    @property
    def observed(self) -> np.ndarray:
        """Which rows have an outcome."""
        return ~np.isnan(self.y)

    @property
    def propensity(self) -> np.ndarray:
        """The posterior mean, (arm, unit)."""
        return per_unit(self.means.propensity)

    @property
    def units(self) -> Units:
        observed = None if self.observed.all() else self.observed
        y = _as_batch(np.nan_to_num(self.y))
        weight = self.weight if self.settings.get("normalised") else None
        return Units.of(y, _as_batch(self.z), len(self.arms), *map(_as_batch, (observed, weight)))

    @property
    def events(self) -> Events:
        return Events.of(self.in_units(self.y), self.z, self.count)

    def residual_weights(self, population: Population) -> np.ndarray:
        """With the sampling weights."""
        weight = residual_weights(population, self.means, self.units, self.clip)
        return self.weight * weight[0].numpy()

    @property
    def standardised(self) -> dict[str, Column]:
        """The outcome and any further ones, as a batch of one."""
        ones = torch.ones(1, 1, dtype=torch.float64)
        columns = {"outcome": Column(self.units.y[:, 0, 0], self.centre * ones, self.scale * ones)}
        for name, parts in self.further.items():
            columns[name] = Column(*(torch.tensor(parts[key]) for key in ("y", "centre", "scale")))
        return columns

    def data(self) -> Data:
        """As a batch of one."""
        settings = self.settings
        return Data(
            columns={name: _as_batch(each) for name, each in self.columns.items()},
            weight=_as_batch(self.weight),
            count=None if self.count is None else _as_batch(self.count).double(),
            cluster=_as_batch(self.cluster),
            clip=torch.tensor([[self.clip]], dtype=torch.float64),
            streams=[Stream(settings["seed"])],
            draws=settings["chains"] * settings["draws"],
            has_covariates=self.has_covariates,
            shared={name: _as_batch(each) for name, each in self.shared.items()},
        )

    def data_by_arm(self) -> Data:
        """As ``aipw`` needs it."""
        further = {name: each.y[:, None, None] for name, each in self.standardised.items()}
        data = self.data()
        return replace(data, units=self.units, standardised=further, average=data.mean)

    def adjusted(self) -> Adjusted:
        data = self.data()
        if "bias ratio" in self.settings:
            ratio = data.clip.new_tensor([self.settings["bias ratio"]])
            return Adjusted.of_release_3(self.question, data, ratio)
        if "relative error" not in self.settings:
            return Adjusted(data)
        columns, shared = (
            {name: _as_batch(each) for name, each in self.uncorrected[kind].items()}
            for kind in ("columns", "shared")
        )
        relative_error = data.clip.new_tensor([self.settings["relative error"]])
        uncorrected = data.with_(columns, shared)
        return Adjusted.corrected(data, uncorrected, relative_error, self.settings["bias SD"])

    def held(self, adjusted: Adjusted, at: Sequence[float] = ()) -> Held:
        """Work out the statistics, or the curve, of these rows or of some of them."""
        allows = not self.is_of_an_earlier_release
        drawn = adjusted.draws(self.question, at).values
        return Held.of(self.question, adjusted.data, drawn, self.settings["chains"], at, allows)

    def fitted(self, kind: Literal["means", "snapshots"]) -> dict[str, Tensor]:
        """All the nuisances by name."""
        further = {name: torch.tensor(parts[kind]) for name, parts in self.further.items()}
        return dict(getattr(self, kind).by_name | further)

    @property
    def directions_by_name(self) -> dict[str, Tensor]:
        """Of the error in each mean that is corrected, as a batch of one."""
        if self.directions is None:
            return {}
        further = {name: parts["directions"] for name, parts in self.further.items()}
        by_name = {"outcome": self.directions[None]} | further
        return {name: torch.tensor(each).double() for name, each in by_name.items()}

    def _means_for(self, contrast: Contrast) -> dict[str, np.ndarray] | None:
        """A file of format version 1 has, for some populations, only the arms' difference."""
        name = contrast.population.name
        if name in self.draws or isinstance(contrast, Derived):
            return self.draws
        if contrast.estimand.compare is difference and f"difference in {name}" in self.draws:
            return {name: self.draws[f"difference in {name}"]}
        return None

    def effect(self, contrast: Contrast) -> Effect:
        means = self._means_for(contrast)
        if means is None:
            what = "target='sample'" if contrast.sample else repr(contrast.name)
            raise ValueError(
                f"This result was saved before {what} existed, and lacks its draws. Fit again."
            )
        effect = replace(contrast.effect(means), _size=int(self.people.sum()))
        if self.estimates:
            effect = replace(effect, _estimate=contrast.effect(self.estimates).mean)
        if self.by_repeat is None:
            return effect
        return replace(effect, _by_repeat=contrast.effect(self.by_repeat).by_chain)

    def uncorrected_estimate(self, contrast: Contrast) -> float:
        """It is NaN for a ratio that has none."""
        if self.is_of_an_earlier_release and self.directions is not None:
            raise ValueError("This result was saved without its uncorrected estimates. Fit again.")
        found = self.estimates or self._means_for(contrast) or {}
        shifted = {name: each - self.corrections.get(name, 0.0) for name, each in found.items()}
        try:
            return contrast.effect(shifted).mean
        except Undefined:
            return np.nan

    @property
    def usual_contrasts(self) -> Sequence[Contrast]:
        """The question's own estimands or, if it has none, those of the table."""
        own = [
            k for name in self.question.meanings for k in derived(self.arms, self.question, name)
        ]
        return own or usual_contrasts(self.arms, self.family, self.randomised)

    @property
    def main_contrasts(self) -> list[Contrast]:
        """The first estimand, for each arm."""
        contrasts = self.usual_contrasts
        return [each for each in contrasts if each.name == contrasts[0].name]

    @property
    def drawn_contrasts(self) -> list[Contrast]:
        """Of the usual ones. A study draws only what it asks for, and old files lack some."""
        return [each for each in self.usual_contrasts if self._means_for(each) is not None]

    def usual_effects(self, target: str = "population") -> list[tuple[Contrast, Effect]]:
        """What a summary lists, without any that is undefined."""
        effects = []
        for contrast in self.drawn_contrasts:
            with suppress(Undefined):
                effects.append((contrast, self.effect(contrast.of(target))))
        return effects

    def stream(self, purpose: str) -> Stream:
        return Stream(self.settings["seed"]).child(purpose)

    def reducer(self, purpose: str, group: np.ndarray | None = None) -> Reducer:
        return reducer_of(self.sampling, self.stream(purpose), group)

    def in_units(self, outcomes: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * outcomes

    def fields(self, synthesis: str) -> list[str]:
        return ["intercept", *self.learners.loc[synthesis].index]
