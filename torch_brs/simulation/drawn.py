"""What a design returns, checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Drawn(NamedTuple):
    X: Any
    y: Any
    treatment: Any
    truth: Any  #: a float, or a dict of them by arm
    inputs: Any = None


def _plain(arm: Any) -> Any:
    """An arm's label as JSON can store it."""
    arm = arm.item() if isinstance(arm, np.generic) else arm
    return arm if isinstance(arm, int | float) else str(arm)


def checked(returned: Any) -> Drawn:
    """With the truth as plain numbers."""
    try:
        sample = Drawn(**returned) if isinstance(returned, Mapping) else Drawn(*returned)
        truth: Any
        if isinstance(sample.truth, Mapping):
            truth = {_plain(arm): float(each) for arm, each in sample.truth.items()}
            effects = list(truth.values())
        else:
            truth = float(sample.truth)
            effects = [truth]
    except (TypeError, ValueError):
        raise ValueError(
            "A design must return (X, y, treatment, the true effect), and then any inputs."
        ) from None
    if not all(map(math.isfinite, effects)):
        raise ValueError("The design's true effect is not finite.")
    return sample._replace(truth=truth)
