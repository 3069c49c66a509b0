"""What a record keeps of the networks: their training, and what they read in the inputs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torch_brs._support.tensors import to_numpy
from torch_brs.data.batch import Batch
from torch_brs.effects.baselines import CrossFits
from torch_brs.fitting.pipeline import Learned


def training_curves(learned: Learned, batch: Batch) -> pd.DataFrame | None:
    """A row for each role, learner, network and check. ``None`` if there is no network."""
    tables = []
    for role, crossfit in learned.as_shown.items():
        for name, fit in crossfit.fitted.items():
            for number, curves in enumerate(fit.curves):
                table = curves.table(0, float(batch.scale[0]))
                table["network"] += number * curves.decay.shape[1]
                table.insert(0, "learner", name)
                table.insert(0, "role", role)
                tables.append(table)
    return pd.concat(tables, ignore_index=True) if tables else None


def input_summaries(crossfits: CrossFits, batch: Batch) -> pd.DataFrame | None:
    """For each row, the mean prediction of the learners that read inputs, which is out of fold."""
    arms = batch.x.arms[0]
    columns: dict[str, np.ndarray] = {}
    if readers := crossfits.outcome.readers:
        standardised = crossfits.outcome.expected()[0, :, :, readers].mean(-1)
        outcome = to_numpy(batch.centre[0] + batch.scale[0] * standardised)
        columns |= {f"inputs: outcome under {arms.labels[k]}": outcome[k] for k in arms.shown}
    if readers := crossfits.propensity.readers:
        logits = to_numpy(crossfits.propensity.mean[0, :, :, readers].mean(-1))
        if arms.several:
            columns |= {f"inputs: logit of {k}": -v for k, v in zip(arms.labels, logits)}
        else:
            columns["inputs: logit of treatment"] = logits[0]
    return pd.DataFrame(columns) if columns else None
