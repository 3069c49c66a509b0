"""Gather what the stages leave behind, for a batch of one, into a ``Record``."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs.data.batch import Batch
from torch_brs.data.study import Study
from torch_brs.diagnostics.convergence import convergence_warnings, wild_draw_warnings
from torch_brs.diagnostics.overlap import overlap_warnings
from torch_brs.effects.baselines import comparators
from torch_brs.effects.draws import EffectDraws
from torch_brs.effects.record import Record
from torch_brs.effects.scores import SCORED
from torch_brs.learners.crossfit import Panel
from torch_brs.pipeline import ARMS, Learned
from torch_brs.recipe import Recipe
from torch_brs.report.tables import undefined_ratios
from torch_brs.synthesis.posterior import Recorder
from torch_brs.tensors import to_numpy


def learner_rows(
    panel: Panel, arm: int, y: Tensor, inside: Tensor, scale: float, weights: np.ndarray | None
) -> pd.DataFrame:
    """Each learner's loss in the outcome's units, and its weight averaged over the fitted rows."""
    losses = to_numpy(panel.losses(y, inside.unsqueeze(1))[0, arm]) * scale**2
    weight = 1.0 if weights is None else weights[to_numpy(inside[0]), 1:].mean(0, dtype=float)
    return pd.DataFrame({"loss": losses, "weight": weight}, pd.Index(panel.fitted, name="learner"))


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
    scale, everyone = float(batch.scale), batch.z >= 0
    tables = {
        name: learner_rows(learned.outcome, arm, batch.y, batch.z == arm, scale, weights[name])
        for arm, name in enumerate(ARMS)
    }
    tables["propensity"] = learner_rows(
        learned.propensity, 0, batch.z, everyone, 1.0, weights.get("propensity")
    )
    parameters = {
        name: {key: to_numpy(draws[0]) for key, draws in recorders[name].parameters().items()}
        for name in order
    }
    for arm in ARMS if study.family == "gaussian" else ():
        parameters[arm]["noise_variance"] *= scale**2
    fixed = comparators(learned.outcome, learned.propensity, batch.z)
    record = Record(
        settings=_settings(recipe, batch, preset),
        names=study.names,
        family=study.family,
        centre=float(batch.centre),
        scale=scale,
        clip=recipe.clip,
        notes=list(study.notes),
        covariates=study.frame,
        kept=study.kept.to_frame("kept"),
        y=to_numpy(batch.y[0]),
        z=study.z,
        weight=study.weight,
        cluster=study.cluster,
        draws={name: to_numpy(effects.draws(name)[0]) for name in SCORED},
        means=to_numpy(torch.cat(effects.means())),
        snapshots=to_numpy(torch.cat(effects.snapshots, 2)[0]),
        comparators={name: to_numpy(torch.cat(each)) for name, each in fixed.items()},
        learners=pd.concat(tables, names=["synthesis"]),
        parameters=parameters,
        weights=weights,
    )
    if not all(np.isfinite(draws).all() for draws in record.draws.values()):
        raise ValueError(
            "The sampler gave draws that are not finite. Look for a learner with wild predictions "
            "or variances, or for an extreme prior."
        )
    record.notes.extend(overlap_warnings(record) + convergence_warnings(record.draws))
    record.notes.extend(wild_draw_warnings(record.draws))
    record.notes.extend(undefined_ratios(record).values())
    return record
