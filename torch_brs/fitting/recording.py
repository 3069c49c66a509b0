"""Gather what the stages leave behind into a ``Record`` for each data set."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.constants import OVERFITTED_SHARE
from torch_brs._support.notes import GRAVE, Note
from torch_brs._support.tensors import on_the_host_in, to_numpy
from torch_brs._support.threads import all_threads
from torch_brs._support.version import VERSION
from torch_brs.data.arms import Arms
from torch_brs.data.batch import Batch, Column
from torch_brs.data.study import Study
from torch_brs.diagnostics.leftovers import ROWS_PER_FUNCTION
from torch_brs.diagnostics.remaining_bias import Represented
from torch_brs.effects.arm_means import ArmMeans
from torch_brs.effects.baselines import CrossFits, comparators, held_out_stack
from torch_brs.effects.estimands import Population
from torch_brs.effects.few_events import Averaged
from torch_brs.effects.posterior import posterior
from torch_brs.effects.record import Record
from torch_brs.effects.scores import Nuisances
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.checking import checked
from torch_brs.fitting.drawing import Sampled
from torch_brs.fitting.networks import input_summaries, training_curves
from torch_brs.fitting.nuisances import nuisance_of
from torch_brs.fitting.pipeline import Learned, learn
from torch_brs.fitting.recipe import Recipe
from torch_brs.fitting.spending import doubts_about_quick
from torch_brs.learners.crossfit import CrossFit


class _Synthesis(NamedTuple):
    """What is kept of one. A known propensity has only its learner."""

    learners: pd.DataFrame
    weights: np.ndarray | None
    parameters: dict[str, np.ndarray] | None


def learner_rows(
    crossfit: CrossFit, synthesis: int, scale: float, blend: np.ndarray | None
) -> pd.DataFrame:
    """Each learner's loss in the outcome's units and its weight in the ``blend``.

    Both are averaged over the synthesis's rows, by their weights.
    """
    losses = to_numpy(crossfit.losses()[:, synthesis].mean(0)) * scale**2
    row_weight = to_numpy(crossfit.responses.weight[0, synthesis])
    share = 1.0 if blend is None else np.average(blend[:, 1:], 0, row_weight)
    return pd.DataFrame(
        {"loss": losses, "weight": share}, pd.Index(crossfit.fitted, name="learner")
    )


def synthesis_names(arms: Arms, name: str, role: str) -> dict[int, str]:
    """The name of each of a regression's syntheses, by its number and in the order to show them."""
    if role in ("observation", "response") or (role == "propensity" and not arms.several):
        return {0: name}
    if not arms.several:
        return dict(enumerate(arms.words))
    numbers = arms.shown if role == "outcome" else range(len(arms) - 1)
    return {number: f"{role} {arms.labels[number]}" for number in numbers}


def _syntheses_of(
    regression: str, crossfit: CrossFit, sampled: Sampled, draws: int
) -> Iterator[tuple[str, _Synthesis]]:
    batch = sampled.batch
    column = batch.columns.get(nuisance_of(regression))
    scale = 1.0 if column is None else float(column.scale[0])
    names = synthesis_names(batch.x.arms[0], regression, crossfit.role)
    if regression not in sampled.recorders:
        for number, name in names.items():
            yield name, _Synthesis(learner_rows(crossfit, number, scale, None), None, None)
        return
    weights = to_numpy(sampled.mean_weights(regression).unflatten(0, (batch.repeats, -1)).mean(0))
    recorder = sampled.recorders[regression]
    state = np.arange(draws) * recorder.settings.draws // draws  # that each draw is made from
    by_draw = {key: to_numpy(each)[:, :, state] for key, each in recorder.parameters().items()}
    for number, name in names.items():
        own = slice(number, None, len(names))  # in each repeat
        parameters = {key: np.concatenate(values[own]) for key, values in by_draw.items()}
        if "noise_variance" in parameters:
            parameters["noise_variance"] = parameters["noise_variance"] * scale**2
        learners = learner_rows(crossfit, number, scale, weights[number])
        yield name, _Synthesis(learners, weights[number], parameters)


def _settings(analysis: Analysis, device: torch.device) -> dict[str, Any]:
    study, recipe = analysis.study, analysis.recipe
    sampler = recipe.settings
    settings = {
        "preset": recipe.preset,
        "seed": analysis.seed,
        "folds": recipe.folds,
        "chains": sampler.chains,
        "warmup": sampler.warmup,
        "draws": sampler.draws,
        "neighbors": sampler.neighbors,
        "prior": repr(recipe.priors or sampler.prior),
        "anchored": recipe.settings_of("outcome").anchored and study.family == "gaussian",
        "debias": recipe.debias,
        "repeats": recipe.repeats,
        "device": str(device),
        "torch-brs": VERSION,
    }
    if recipe.randomised:
        settings["randomised"] = True
    if not recipe.synthesises or recipe.question.learns_in_rounds:
        for name in ("warmup", "neighbors", "prior", "anchored", "debias"):
            del settings[name]
    elif recipe.normalises:
        settings["normalised"] = True
    if recipe.subset is not None:
        settings["subset"] = recipe.subset
    if study.has_missing_outcomes:
        settings["observation clip"] = recipe.observation_clip
    return settings


def _cross_fitted(batch: Batch, recipe: Recipe, learned: Learned) -> CrossFits:
    """The learners out of fold. In-sample ones are fitted anew."""
    if recipe.folds == 1:
        with suppress(ValueError):  # the folds may be too small for the learners
            anew = replace(
                recipe, folds=5, debias=False, metric="standardized", question=ArmMeans()
            )
            learned = learn(batch, anew, [])
    return learned.crossfits


def _overfitting(in_sample: CrossFit, out_of_fold: CrossFit) -> list[Note]:
    """A warning if the residuals that the scores use are far smaller than honest ones."""
    seen, unseen = (float(each.losses().amin(-1).mean()) for each in (in_sample, out_of_fold))
    if seen >= OVERFITTED_SHARE * unseen:
        return []
    text = (
        f"The learners were fitted in sample, and the best one's loss there is {seen / unseen:.0%} "
        "of the best out of fold. They fit the noise, so the interval is too narrow. Use folds=5."
    )
    return [Note("overfitted", GRAVE, text)]


def _counts(study: Study) -> dict[str, Any]:
    """The record's fields for a table of counts, unless each row is one person."""
    if study.people == study.kept.sum():
        return {"count": None}
    sampling = study.sampling
    count = np.ones(len(study.z)) if sampling.count is None else sampling.count
    return {
        "count": count.astype(np.int64),
        "origin": study.origin,
        "subsample": sampling.subsample,
    }


def _with_posterior(
    record: Record,
    draws: dict[str, np.ndarray],
    populations: dict[str, Population],
) -> Record:
    """``draws`` are the bootstrap's, (repeat, chain, draw, component).

    ``populations`` are those of the scores that are the arms' mean outcomes, by name.
    """
    events = record.events
    has_events = any(map(events.mean_square, record.arms.shown))
    found = {}
    for name, own in draws.items():
        population = populations.get(name) if has_events else None
        averaged = [Averaged(events, record.residual_weights(population))] if population else []
        found[name] = posterior(own, record.sampling, record.z, averaged=averaged)
    by_repeat = {name: each.by_repeat for name, each in found.items() if len(each.by_repeat) > 1}
    return replace(
        record,
        draws={name: each.draws for name, each in found.items()},
        by_repeat=by_repeat or None,
        notes=record.notes + events.warnings(record.arms) * has_events,
    )


def _represented(
    studies: Sequence[Study], learned: Learned, batch: Batch
) -> list[Represented | None]:
    if (representation := learned.representation) is None:
        return [None] * len(studies)
    embedded = representation.embedded(batch.x)
    found: list[Represented | None] = []
    terms_for = cache(lambda count: representation.smooth_terms(batch.x, count))
    for study, replicate in zip(studies, range(0, len(batch.y), batch.repeats)):
        columns = pd.DataFrame(to_numpy(representation.fitted_rows[replicate]))
        table = study.frame.drop(columns=embedded, errors="ignore").reset_index(drop=True)
        terms = terms_for(int(study.effective_size / ROWS_PER_FUNCTION))
        own_terms = None if terms is None else to_numpy(terms[replicate])
        found.append(Represented(pd.concat([table, columns], axis=1), own_terms))
    return found


def _further(
    columns: dict[str, Column], **kinds: dict[str, Tensor]
) -> dict[str, dict[str, np.ndarray]]:
    further = {}
    for name in (name for name in columns if name != "outcome"):
        parts = columns[name]._asdict() | {kind: k[name] for kind, k in kinds.items() if name in k}
        further[name] = {key: to_numpy(part[:1]) for key, part in parts.items()}
    return further


def reading_of(study: Study) -> dict[str, Any]:
    texts = {"texts": list(study.inputs.texts)} if study.inputs and study.inputs.texts else {}
    order = {} if study.has_a_known_order else {"order unknown": True}
    inputs = {"inputs": True} if study.inputs and not study.inputs.is_only_text else {}
    codes = {"codes": list(study.encoder.codes)} if study.encoder.codes else {}
    return {"given": study.given, "rules": list(study.rules)} | texts | inputs | order | codes


def of_the_study(analysis: Analysis, outcome: Column, device: torch.device) -> dict[str, Any]:
    """The fields of a record that nothing learned goes into."""
    study = analysis.study
    return _counts(study) | {
        "settings": _settings(analysis, device),
        "names": study.names,
        "arms": study.arms,
        "family": study.family,
        "centre": float(outcome.centre.numpy().flat[0]),
        "scale": float(outcome.scale.numpy().flat[0]),
        "clip": analysis.recipe.clip,
        "covariates": study.covariates,
        "kept": study.kept.to_frame("kept"),
        "y": np.where(np.isnan(study.y), np.nan, outcome.y.numpy()[0]),
        "z": study.z,
        "weight": study.sampling.weight,
        "cluster": study.sampling.cluster,
        "reading": reading_of(study),
        "own_columns": study.own_columns,
        "question": analysis.recipe.question,
        "notes": list(study.notes),
    }


class _Drawn(NamedTuple):
    """Of a batch, or of one data set with its repeats as the replicates."""

    columns: dict[str, Column]
    draws: dict[str, Tensor]
    means: dict[str, Tensor]
    snapshots: dict[str, Tensor]
    directions: dict[str, Tensor]
    corrections: dict[str, Tensor]


def _averaged(by_repeat: Tensor) -> Tensor:
    return (by_repeat if len(by_repeat) == 1 else by_repeat.mean(0, keepdim=True)).cpu()


def _record(analysis: Analysis, drawn: _Drawn, sampled: Sampled) -> Record:
    """With what its estimates and their checks need. One repeat's snapshots follow another's."""
    means = {name: _averaged(each) for name, each in drawn.means.items()}
    snapshots = {k: each.transpose(0, 1).flatten(1, 2)[None] for k, each in drawn.snapshots.items()}
    directions = {name: _averaged(each).float() for name, each in drawn.directions.items()}
    record = Record(
        **of_the_study(analysis, drawn.columns["outcome"], sampled.batch.y.device),
        draws={},
        means=Nuisances.of(means),
        snapshots=Nuisances.of(snapshots or means),
        held_out=Nuisances.of(means),
        directions=to_numpy(directions["outcome"][0]) if directions else None,
        corrections={k: to_numpy(_averaged(each)[0]) for k, each in drawn.corrections.items()},
        further=_further(
            drawn.columns, means=means, snapshots=snapshots or means, directions=directions
        ),
    )
    draws = {name: each.numpy() for name, each in drawn.draws.items()}
    return _with_posterior(record, draws, sampled.effects.population_of)


def plain_records(analyses: Sequence[Analysis], sampled: Sampled) -> list[Record]:
    """With nothing about the learners, and no checks."""
    draws = {name: sampled.draws(name) for name in sampled.effects.blocks}
    nuisances = sampled.nuisances
    whole = _Drawn(
        sampled.batch.columns,
        draws,
        nuisances.means(),
        nuisances.snapshots(),
        sampled.directions,
        sampled.effects.corrections(),
    )
    parts = on_the_host_in(len(analyses), whole)
    with all_threads(1):  # NumPy's threads would go on spinning, and slow torch's down
        return [_record(analysis, drawn, sampled) for analysis, drawn in zip(analyses, parts)]


def _about_the_learners(
    record: Record, batch: Batch, recipe: Recipe, learned: Learned, sampled: Sampled
) -> Record:
    """With what else a single fit can be asked. Learners that are in sample are fitted anew."""
    syntheses: dict[str, _Synthesis] = {}
    for name, crossfit in learned.as_shown.items():
        syntheses.update(_syntheses_of(name, crossfit, sampled, recipe.settings.draws))
    cross_fitted = _cross_fitted(batch, recipe, learned)
    fixed = comparators(learned.crossfits, recipe.observation_clip)
    return replace(
        record,
        notes=record.notes + _overfitting(learned.outcome, cross_fitted.outcome),
        comparators={name: each.map(_averaged) for name, each in fixed.items()},
        held_out=held_out_stack(cross_fitted, recipe.observation_clip).map(_averaged),
        learners=pd.concat(
            {k: each.learners for k, each in syntheses.items()}, names=["synthesis"]
        ),
        parameters={k: s.parameters for k, s in syntheses.items() if s.parameters is not None},
        weights={k: s.weights for k, s in syntheses.items() if s.weights is not None},
        curves=training_curves(learned.as_shown, batch),
        input_summaries=input_summaries(cross_fitted.outcome, cross_fitted.propensity, batch, 0),
    )


def make_records(
    analyses: Sequence[Analysis],
    learned: Learned,
    sampled: Sampled,
    notes: list[Note],
    in_full: bool,
) -> list[Record]:
    """``notes`` are the learners'. Only a batch of one data set can be recorded ``in_full``."""
    batch = replace(sampled.batch, x=sampled.batch.x.source or sampled.batch.x)
    represented = _represented([each.study for each in analyses], learned, batch)
    crossfits = learned.crossfits
    fields = learned.fine_fields and learned.fine_fields.described(batch.x.spans)
    doubts = doubts_about_quick(analyses[0].recipe.preset, learned.fine_fields, len(batch.y))
    records = []
    for number, (analysis, record) in enumerate(zip(analyses, plain_records(analyses, sampled))):
        replicate = number * batch.repeats
        record.notes.extend(notes + learned.training_notes(replicate) + doubts[replicate])
        if fields and fields[replicate]:
            record.settings["fields"] = fields[replicate]
        if in_full:
            record = _about_the_learners(record, batch, analysis.recipe, learned, sampled)
        else:
            summaries = input_summaries(crossfits.outcome, crossfits.propensity, batch, replicate)
            record = replace(record, input_summaries=summaries)
        records.append(record)
    return checked(records, analyses, represented)
