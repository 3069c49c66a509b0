"""Whether the chains agree, and whether their draws can be averaged."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torch_brs._support.constants import LEAST_EFFECTIVE_SIZE, RHAT_LIMIT
from torch_brs._support.mcmc import effective_size, rhat
from torch_brs._support.notes import CAUTION, GRAVE, Note
from torch_brs.effects.record import Record


def linear_draws(record: Record) -> dict[str, np.ndarray]:
    """The draws (chain, draw) of a summary's estimands. Ratios only repeat the means' faults."""
    effects = record.usual_effects()
    return {
        each.title: effect.by_chain
        for each, effect in effects
        if not each.estimand.binary and effect._denominator is None
    }


def traces(record: Record) -> dict[str, np.ndarray]:
    """Every scalar's draws (chain, draw): the estimands, then the syntheses' parameters."""
    found = linear_draws(record)
    for synthesis, parameters in record.parameters.items():
        for name, draws in parameters.items():
            if draws.ndim == 2:
                found[f"{synthesis} {name}"] = draws
            else:
                labels = (f"{synthesis} {name} [{field}]" for field in record.fields(synthesis))
                found |= zip(labels, np.moveaxis(draws, -1, 0))
    return found


def convergence(record: Record) -> pd.DataFrame:
    """R-hat and effective size. They are empty for a quantity that never moved."""
    rows = {name: (d.mean(), rhat(d), effective_size(d)) for name, d in traces(record).items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["mean", "rhat", "ess"])
    return table.rename_axis("quantity")


def _with_an_exact_median(draws: np.ndarray) -> np.ndarray:
    """The two middle draws then tie in their distance from it, whatever their last bits are."""
    return ((draws - draws.mean()) / (draws.std() or 1.0)).astype(np.float32).astype(float)


def convergence_warnings(draws: dict[str, np.ndarray]) -> list[Note]:
    """Judged on the estimands alone: their parts can wander without moving them."""
    rhats = {name: rhat(_with_an_exact_median(values)) for name, values in draws.items()}
    if apart := [f"{name} {value:.2f}" for name, value in rhats.items() if value > RHAT_LIMIT]:
        text = (
            f"The chains disagree (R-hat: {', '.join(apart[:8])}; the limit is {RHAT_LIMIT}). "
            "Raise warmup and draws before using these estimates."
        )
        return [Note("chains_disagree", GRAVE, text)]
    if not all(effective_size(values) >= LEAST_EFFECTIVE_SIZE for values in draws.values()):
        text = (
            f"There are fewer than {LEAST_EFFECTIVE_SIZE} effective draws, so the intervals' ends "
            "are imprecise. Raise draws."
        )
        return [Note("few_draws", CAUTION, text)]
    return []


def wild_draw_warnings(draws: dict[str, np.ndarray]) -> list[Note]:
    """R-hat and the effective size use ranks, so they miss one draw that moves the whole mean.

    The sign is an SD above the 95% interval's length, which is four SDs for a normal posterior.
    """
    wild = [
        f"{name} has mean {values.mean():.4g} and median {np.median(values):.4g}"
        for name, values in draws.items()
        if values.std() > np.ptp(np.quantile(values, [0.025, 0.975]))
    ]
    message = Note(
        "extreme_draws",
        GRAVE,
        f"A few extreme draws spoil the mean and the SD, though not the interval: {'; '.join(wild)}"
        ". They divide by a propensity near 0 or 1. Refit with a larger clip, such as 0.01.",
    )
    return [message] if wild else []
