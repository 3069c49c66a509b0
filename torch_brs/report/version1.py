"""Read results of format version 1, which had two arms and kept draws by estimand."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torch_brs.data.arms import Arms
from torch_brs.effects.scores import Nuisances


def _nuisance(stacked: np.ndarray) -> Nuisances:
    """From μ0, μ1 and the probability of treatment, as (3, unit) or (3, snapshot, unit)."""
    values = torch.tensor(stacked).reshape(1, 3, -1, stacked.shape[-1])
    treated = values[:, 2:].double()
    return Nuisances(values[:, :2], torch.cat([1 - treated, treated], 1))


def _draws(by_estimand: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Outside the whole population, only the difference of the arms was kept.

    There the control's mean is set to 0, under a name that no estimand of a level may read.
    """
    zero = np.zeros_like(by_estimand["ate"])
    return {
        "everyone": np.stack([by_estimand["mean0"], by_estimand["mean1"]], -1),
        "difference in those_in_arm 1": np.stack([zero, by_estimand["att"]], -1),
        "difference in those_in_arm 0": np.stack([zero, by_estimand["atc"]], -1),
        "difference in overlap": np.stack([zero, by_estimand["ato"]], -1),
    }


def upgrade(fields: dict[str, Any]) -> dict[str, Any]:
    """A version 1 record's fields as today's."""
    names = fields["names"]
    comparators = {name: _nuisance(each) for name, each in fields["comparators"].items()}
    return fields | {
        "names": {role: names[role] for role in ("outcome", "treatment")},
        "arms": Arms([names["control"], names["treated"]], [0, 1]),
        "z": fields["z"].astype(np.int64),
        "count": None,
        "draws": _draws(fields["draws"]),
        "means": _nuisance(fields["means"]),
        "snapshots": _nuisance(fields["snapshots"]),
        "comparators": comparators,
        # No stack was kept, and the plain average of the learners comes nearest to one.
        "held_out": comparators["SA"],
    }
