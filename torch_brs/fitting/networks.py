"""What a record keeps of the networks: their training, and what they read in the inputs."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from torch_brs._support.tensors import to_numpy
from torch_brs.data.batch import Batch
from torch_brs.learners.crossfit import CrossFit


def training_curves(
    crossfits: Mapping[str, CrossFit], batch: Batch, replicate: int = 0
) -> pd.DataFrame | None:
    """A row for each role, learner, network and check. ``None`` if there is no network."""
    tables = []
    for role, crossfit in crossfits.items():
        for name, fit in crossfit.fitted.items():
            for number, curves in enumerate(fit.curves):
                table = curves.table(replicate, float(batch.scale[replicate]))
                table["network"] += number * curves.decay.shape[1]
                table.insert(0, "learner", name)
                table.insert(0, "role", role)
                tables.append(table)
    return pd.concat(tables, ignore_index=True) if tables else None


def input_summaries(
    outcome: CrossFit | None, propensity: CrossFit | None, batch: Batch, replicate: int
) -> pd.DataFrame | None:
    """For each row, the mean prediction of the learners that read inputs, which is out of fold."""
    arms = batch.x.arms[replicate]
    read = "text" if batch.x.inputs and batch.x.inputs[replicate].is_only_text else "inputs"
    columns: dict[str, np.ndarray] = {}
    if outcome and (readers := outcome.readers):
        standardised = outcome.expected()[replicate, :, :, readers].mean(-1)
        means = to_numpy(batch.centre[replicate] + batch.scale[replicate] * standardised)
        columns |= {f"{read}: outcome under {arms.labels[k]}": means[k] for k in arms.shown}
    if propensity and (readers := propensity.readers):
        logits = to_numpy(propensity.mean[replicate, :, :, readers].mean(-1))
        if arms.several:
            columns |= {f"{read}: logit of {k}": -v for k, v in zip(arms.labels, logits)}
        else:
            columns[f"{read}: logit of treatment"] = logits[0]
    return pd.DataFrame(columns) if columns else None
