"""Experiments from their studies to their records. Their learners serve only to cut the variance.

There is no confounding to remove, so there is no synthesis, and no correction for shared bias.

The draws are a multiplier bootstrap of the rows' influence. Its multipliers are normal: Dirichlet
ones would copy the sample's skew, which with heavy tails is noise that raises false alarms. Beyond
4,096 rows or clusters, those are first summed into 4,096 random buckets. The draws are then moved
to have exactly the estimate as their mean, and the sandwich as their covariance, with Bessel's
correction in each arm. They are widened to a t with Welch's degrees of freedom, and allow for few
events. With the paper's preset or ``folds=1``, the known π goes through the usual synthesis
instead. A group has its own means and its own shares of the arms, and borrows only the
predictions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.notes import Note
from torch_brs._support.tensors import on_the_host_in
from torch_brs._support.threads import all_threads
from torch_brs.data.batch import Batch, Column, Features
from torch_brs.data.study import Study
from torch_brs.effects import design_based
from torch_brs.effects.baselines import convex_stack
from torch_brs.effects.estimands import EVERYONE, Population, all_populations
from torch_brs.effects.record import Record
from torch_brs.effects.scores import Nuisances, Units, unit_scores
from torch_brs.fitting import recording, subsample
from torch_brs.fitting.adjustment import Adjustment, expected
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.checking import checked
from torch_brs.fitting.fit import Fit, Outcomes
from torch_brs.fitting.networks import input_summaries, training_curves
from torch_brs.fitting.recipe import Recipe
from torch_brs.learners.crossfit import CrossFit
from torch_brs.learners.folds import held_out
from torch_brs.learners.registry import UNADJUSTED
from torch_brs.learners.representation import Representation
from torch_brs.learners.stages import Stages, Wanted, learn_out_of_fold
from torch_brs.targeting.conditional import response_moments
from torch_brs.targeting.learning import Moments


@dataclass(frozen=True)
class ExperimentFit(Fit):
    crossfit: CrossFit | None  #: the outcome's, unless nothing could be learned
    adjustment: Adjustment
    representation: Representation | None = None

    @property
    def reads_inputs(self) -> bool:
        return self.crossfit is not None and bool(self.crossfit.readers)

    def _outcomes_at(self, x: Features, means_only: bool) -> Outcomes:
        if self.crossfit is None:
            mean = self.adjustment.intercept[:, None].repeat(x.values.shape[1], 1)
            return Moments(mean, np.zeros_like(mean)), {}
        family = self.crossfit.family
        if self.representation is not None:
            x = self.representation.of_new_rows(x)
        eta, spread = self.crossfit.predict(x, means_only and family == "gaussian")
        mean, var = response_moments(eta.movedim(0, -1), spread.movedim(0, -1), family)
        learners = {
            name: Moments(mean[..., k], var[..., k]) for k, name in enumerate(self.crossfit.fitted)
        }
        return Moments(self.adjustment(mean), self.adjustment.variance(mean, var)), learners


def _cross_fits(batch: Batch, recipe: Recipe, notes: list[Note]) -> Stages:
    """By role. Where no learner of the outcome can be fitted, the arms' own means will serve."""
    if not batch.x.values.shape[-1] and batch.x.inputs is None:
        return Stages({}, None)
    wanted = {"outcome": Wanted(recipe.outcome_learners, batch, "outcome", is_optional=True)}
    if recipe.observation_learners:
        wanted["observation"] = Wanted(recipe.observation_learners, batch, "observation")
    return learn_out_of_fold(wanted, held_out(batch, recipe.folds), notes)


class _Learned(NamedTuple):
    """Of a batch, or of one data set with its repeats as the replicates."""

    outcome: Column
    target: Tensor
    predictions: Tensor  #: (replicate, arm, row, learner), on the outcome's own scale
    observation: Tensor | None  #: the best blend of its learners, if there are any


def _observation(study: Study, learned: Tensor | None, least: float) -> np.ndarray | None:
    """Each row's probability of having an outcome."""
    if not study.has_missing_outcomes:
        return None
    if learned is not None:
        return learned.mean(0).flatten().numpy().clip(least)
    weight = study.sampling.weight
    return (np.bincount(study.z, weight * ~np.isnan(study.y)) / np.bincount(study.z, weight))[
        study.z
    ]


def _one_draw(values: np.ndarray) -> torch.Tensor:
    """From (arm, row), or (row,)."""
    return torch.as_tensor(np.atleast_2d(values))[None, :, None]


def _learner_table(
    study: Study, learned: _Learned, candidates: dict[str, np.ndarray], adjustment: Adjustment
) -> pd.DataFrame:
    """``candidates`` end in the arms' own means."""
    y = learned.target.numpy()[0]
    tables = {}
    for arm, name in recording.synthesis_names(study.arms, "outcome", "outcome").items():
        rows = np.flatnonzero((study.z == arm) & ~np.isnan(study.y))
        means = np.stack([each[arm, rows] for each in candidates.values()])
        losses = learned.outcome.scale.numpy().flat[0] ** 2 * (y[rows] - means) ** 2
        if study.family == "bernoulli":
            losses = -np.log((1 - np.abs(y[rows] - means)).clip(1e-300))
        shares = adjustment.shares[arm]
        columns = {"loss": np.average(losses, 1, study.sampling.weight[rows])}
        columns["weight"] = np.append(shares, max(0.0, 1 - shares.sum()))
        tables[name] = pd.DataFrame(columns, pd.Index(candidates, name="learner"))
    return pd.concat(tables, names=["synthesis"])


def _estimate(nuisances: Nuisances, units: Units, weight: np.ndarray) -> np.ndarray:
    nuisances = design_based.with_realised_shares(nuisances, units, torch.tensor(weight))
    return np.average(unit_scores(EVERYONE, nuisances, units, 0.0).numerator[0, :, 0], 1, weight)


def fit_experiments(analyses: Sequence[Analysis], batch: Batch) -> list[Fit]:
    """Only the fit of a batch of one data set can predict."""
    first = analyses[0]
    recipe = first.recipe
    rows = None
    if recipe.subset is not None:  # then it is alone
        rows = subsample.choose(first.study, recipe.subset, first.stream)
    if rows is None:
        analyses = [replace(each, recipe=replace(each.recipe, subset=None)) for each in analyses]
    notes: list[Note] = []
    with progress.stage(0.9 if rows is None else 0.5):
        own = batch if rows is None else subsample.batch_at(batch, rows)
        crossfits, representation = _cross_fits(own, recipe, notes)
    predictions = batch.y.new_zeros(*batch.member.shape, 0)
    if (outcome := crossfits.get("outcome")) and rows is None:
        predictions = expected(outcome, outcome.restrained(outcome.mean))
    elif outcome and rows is not None:
        with progress.stage(0.4, "Predicting every row's outcome"):
            predictions = expected(outcome, subsample.extended(outcome, batch, rows))
    observation = convex_stack(crossfits["observation"]) if "observation" in crossfits else None
    whole = _Learned(batch.columns["outcome"], batch.target, predictions, observation)
    names = list(outcome.fitted) if outcome else []
    populations = {each.name: each for each in all_populations(len(first.study.arms))}
    fits: list[Fit] = []
    with progress.stage(0.1, "Drawing the effects"), all_threads(1):
        for number, learned in enumerate(on_the_host_in(len(analyses), whole)):
            analysis, replicate = analyses[number], number * batch.repeats
            record, adjustment = _record(analysis, learned, names, populations, batch.y.device)
            training = [
                note for each in crossfits.values() for note in each.training_notes(replicate)
            ]
            record = replace(
                record,
                notes=record.notes + notes + training,
                curves=training_curves(crossfits, batch) if len(analyses) == 1 else None,
                input_summaries=input_summaries(outcome, None, batch, replicate),
            )
            parts = Fit.parts(checked([record], [analysis])[0], analysis)
            fits.append(ExperimentFit(*parts, outcome, adjustment, representation))
    return fits


def _record(
    analysis: Analysis,
    learned: _Learned,
    names: list[str],
    populations: dict[str, Population],
    device: torch.device,
) -> tuple[Record, Adjustment]:
    """``names`` are the outcome learners'."""
    study, recipe, propensity = analysis.study, analysis.recipe, analysis.propensity
    assert propensity is not None
    by_repeat = learned.predictions.numpy()
    predictions = by_repeat.mean(0)
    observation = _observation(study, learned.observation, recipe.observation_clip)
    observed = torch.tensor(~np.isnan(study.y[None])) if study.has_missing_outcomes else None
    y = learned.outcome.y[:1]
    units = Units.of(y, torch.tensor(study.z[None]), len(study.arms), observed)
    inverse = units.member[0, :, 0].numpy() * ~np.isnan(study.y) / propensity
    weight = study.sampling.weight
    rows = y.numpy()[0], learned.target.numpy()[0], weight
    rows_and_weights = *rows, inverse if observation is None else inverse / observation
    adjustment, unadjusted = (
        Adjustment.fit(each, *rows_and_weights, study.family == "bernoulli")
        for each in (predictions, predictions[..., :0])
    )
    known = _one_draw(propensity), None if observation is None else _one_draw(observation)

    def nuisances(mean: np.ndarray) -> Nuisances:
        return Nuisances(_one_draw(mean), *known)

    means = nuisances(adjustment(predictions))
    candidates = dict(zip(names, np.moveaxis(predictions, -1, 0)))
    candidates[UNADJUSTED] = unadjusted(predictions[..., :0])
    record = Record(
        **recording.of_the_study(analysis, learned.outcome, device),
        draws={},
        means=means,
        snapshots=means,
        comparators={name: nuisances(each) for name, each in candidates.items()},
        held_out=means,
        learners=_learner_table(study, learned, candidates, adjustment),
    )
    settings = recipe.settings
    held = design_based.arm_means(
        record,
        study.sampling,
        populations.values(),
        analysis.stream,
        settings.chains,
        settings.draws,
    )
    notes = record.notes + record.events.warnings(record.arms)
    record = replace(record, **held._asdict(), notes=notes)
    if recipe.repeats > 1:
        estimates = np.stack(
            [_estimate(nuisances(adjustment(each)), units, weight) for each in by_repeat]
        )
        moves = record.scale * (estimates - estimates.mean(0))
        means_by_repeat = {
            name: (held.estimates.get(name, each).mean((0, 1)) + moves).clip(
                each.min((0, 1)), each.max((0, 1))
            )
            for name, each in record.draws.items()
        }
        record = replace(record, by_repeat=means_by_repeat)
    return record, adjustment
