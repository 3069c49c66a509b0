"""Gather what the stages leave behind, for a batch of one, into a ``Record``."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.tensors import to_numpy
from torch_brs.data.batch import Batch
from torch_brs.data.study import Study
from torch_brs.diagnostics.convergence import convergence_warnings, wild_draw_warnings
from torch_brs.diagnostics.overlap import overlap_warnings
from torch_brs.effects.baselines import comparators, held_out_stack
from torch_brs.effects.draws import EffectDraws
from torch_brs.effects.few_clusters import widen
from torch_brs.effects.record import Record
from torch_brs.effects.scores import SCORED
from torch_brs.fitting.pipeline import ARMS, Learned, learn
from torch_brs.fitting.recipe import Recipe
from torch_brs.learners.crossfit import Panel
from torch_brs.report.tables import undefined_ratios
from torch_brs.synthesis.posterior import Recorder


def learner_rows(
    panel: Panel, arm: int, y: Tensor, weight: Tensor, scale: float, blend: np.ndarray | None
) -> pd.DataFrame:
    """Each learner's loss in the outcome's units and its weight in the ``blend``.

    Both are averaged over the fitted rows, by their ``weight``.
    """
    losses = to_numpy(panel.losses(y, weight.unsqueeze(1))[0, arm]) * scale**2
    share = 1.0 if blend is None else np.average(blend[:, 1:], 0, to_numpy(weight[0]))
    return pd.DataFrame({"loss": losses, "weight": share}, pd.Index(panel.fitted, name="learner"))


def _settings(recipe: Recipe, batch: Batch, preset: str) -> dict[str, Any]:
    sampler = {
        name: getattr(recipe.settings, name) for name in ("chains", "warmup", "draws", "neighbors")
    }
    return {
        "preset": preset,
        "seed": batch.streams[0].seed,
        "folds": recipe.folds,
        **sampler,
        "prior": repr(recipe.settings.prior),
        "device": str(batch.y.device),
        "torch-brs": version("torch-brs"),
    }


def _learner_table(batch: Batch, learned: Learned, weights: dict[str, np.ndarray]) -> pd.DataFrame:
    tables = {}
    for arm, name in enumerate(ARMS):
        own = batch.weight * (batch.z == arm)
        scale = float(batch.scale)
        tables[name] = learner_rows(learned.outcome, arm, batch.target, own, scale, weights[name])
    blend = weights.get("propensity")
    tables["propensity"] = learner_rows(learned.propensity, 0, batch.z, batch.weight, 1.0, blend)
    return pd.concat(tables, names=["synthesis"])


def _cross_fitted(batch: Batch, recipe: Recipe, learned: Learned) -> tuple[Panel, Panel]:
    """The outcome's and the propensity's learners out of fold. In-sample ones are fitted anew."""
    if recipe.folds == 1:
        with suppress(ValueError):  # the folds may be too small for the learners
            learned = learn(batch, replace(recipe, folds=5, metric="standardized"), [])
    return learned.outcome, learned.propensity


def _merge_copies(record: Record, study: Study) -> Record:
    """Go back from the copies of a table of counts to its rows."""
    copies = np.bincount(study.origin)
    if len(copies) == study.people:
        return record
    first = copies.cumsum() - copies
    count = np.ones(len(study.origin)) if study.sampling.count is None else study.sampling.count

    def average(values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(values, first, -1, float) / copies).astype(values.dtype)

    return replace(
        record,
        covariates=record.covariates.iloc[first],
        y=record.y[first],
        z=record.z[first],
        weight=np.add.reduceat(record.weight, first),
        count=np.add.reduceat(count, first).round().astype(np.int64),
        cluster=None if record.cluster is None else record.cluster[first],
        means=average(record.means),
        held_out=None if record.held_out is None else average(record.held_out),
        snapshots=average(record.snapshots),
        comparators={name: average(each) for name, each in record.comparators.items()},
        weights={name: average(each.T).T for name, each in record.weights.items()},
    )


def _diagnose(record: Record) -> list[str]:
    """The diagnostics' warnings. One that fails is reported, and costs no fit."""
    checks: dict[str, Callable[[], Iterable[str]]] = {
        "overlap": lambda: overlap_warnings(record),
        "convergence": lambda: convergence_warnings(record.draws),
        "extreme draws": lambda: wild_draw_warnings(record.draws),
        "ratios": lambda: undefined_ratios(record).values(),
    }
    notes: list[str] = []
    for name, check in checks.items():
        try:
            notes += check()
        except Exception as error:
            notes.append(
                f"The check of {name} failed ({type(error).__name__}: {error}). The estimates are "
                "not affected, but that check is still to be made."
            )
    return notes


def make_record(
    study: Study,
    batch: Batch,
    recipe: Recipe,
    preset: str,
    learned: Learned,
    effects: EffectDraws,
    recorders: dict[str, Recorder],
) -> Record:
    order = [name for name in (*ARMS, "propensity") if name in recorders]
    weights = {name: to_numpy(recorders[name].mean_weights()[0]) for name in order}
    parameters = {
        name: {key: to_numpy(draws[0]) for key, draws in recorders[name].parameters().items()}
        for name in order
    }
    for arm in ARMS if study.family == "gaussian" else ():
        parameters[arm]["noise_variance"] *= float(batch.scale) ** 2
    draws = {name: to_numpy(effects.draws(name)[0]) for name in SCORED}
    if not all(np.isfinite(each).all() for each in draws.values()):
        raise ValueError(
            "The sampler gave draws that are not finite. Look for a learner with wild predictions "
            "or variances, or for an extreme prior."
        )
    fixed = comparators(learned.outcome, learned.propensity, batch)
    record = Record(
        settings=_settings(recipe, batch, preset),
        names=study.names,
        family=study.family,
        centre=float(batch.centre),
        scale=float(batch.scale),
        clip=recipe.clip,
        notes=list(study.notes),
        covariates=study.frame,
        kept=study.kept.to_frame("kept"),
        y=to_numpy(batch.y[0]),
        z=study.z,
        weight=study.sampling.weight,
        cluster=study.sampling.cluster,
        draws={
            name: widen(each.ravel(), study.sampling, study.z).reshape(each.shape)
            for name, each in draws.items()
        },
        means=to_numpy(torch.cat(effects.means())),
        snapshots=to_numpy(torch.cat(effects.snapshots, 2)[0]),
        comparators={name: to_numpy(torch.cat(each)) for name, each in fixed.items()},
        learners=_learner_table(batch, learned, weights),
        parameters=parameters,
        weights=weights,
        held_out=held_out_stack(batch, *_cross_fitted(batch, recipe, learned)),
    )
    record = _merge_copies(record, study)
    record.notes.extend(_diagnose(record))
    return record
