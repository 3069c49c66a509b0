"""The default and the quick preset on our own families, beside the kept errors of peers."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pages
import super_learner
from designs import families
from designs.fine_families import FINE, TOO_HARD
from outside import OWN_LEARNERS, own_learners
from study import (
    OURS,
    Found,
    Options,
    Ratio,
    Run,
    answered,
    by_answer,
    coverage,
    rmse,
    seed_of,
    squared_error,
)
from torch_brs import BRSDR, Sample

NAMES = OURS, OWN_LEARNERS, "quick", "warned"
#: The families, their rows, and the replicates of each.
SETS = {
    "fine, 100,000 rows": (FINE, 100_000, 2),
    "usual, 1,000 rows": (families.FAMILIES, 1000, 30),
    "usual, 10,000 rows": (families.FAMILIES, 10_000, 4),
    "fine, 10,000 rows": (FINE, 10_000, 6),
    "too hard, 10,000 rows": (TOO_HARD, 10_000, 3),
}


def _design(family: str, seed: int, n: int, rng: Any, replicate: int) -> Sample:
    return Sample(*families.draw(family, n, seed, replicate)[:4])


def _ours(X: Any, y: Any, z: Any, rng: Any) -> dict[str, Any]:
    fit = BRSDR(seed=seed_of(rng)).fit(X, y, z)
    found = {OURS: fit.effect(), OWN_LEARNERS: super_learner.doubleml(own_learners(fit))}
    if len(y) == 1000:
        found["quick"] = BRSDR("quick", seed=seed_of(rng)).fit(X, y, z).effect()
    return found | {"warned": float(fit.bias_check().doubtful.any())}


def runs(options: Options) -> dict[str, Run]:
    return {
        f"{family}, {rows}": Run(
            partial(answered, partial(_design, family, options.seed), NAMES), [_ours], count, rows
        )
        for members, rows, count in SETS.values()
        for family in members
    }


def _over_own_learners(answers: Found) -> Ratio:
    return Ratio.paired(squared_error(answers[OURS]), squared_error(answers[OWN_LEARNERS]))


def _of_a_family(answers: Found) -> dict[str, Any]:
    own = answers[OURS]
    return {
        "coverage": coverage(own),
        "SD / RMSE": round(own.sd.mean() / rmse(own), 2),
        "over DoubleML on our learners": str(_over_own_learners(answers)),
        "quick: coverage": coverage(answers["quick"]),
        "its RMSE over ours": round(rmse(answers["quick"]) / rmse(own), 2),
    }


def _of_a_set(members: list[Found]) -> dict[str, Any]:
    """Errors are pooled in the fit's own SDs."""
    answers = {
        name: pd.concat([k[name] for k in members], ignore_index=True) for name in members[0]
    }
    own, is_warned = answers[OURS], answers["warned"].estimate > 0
    squares = [squared_error(answers[each]) / own.sd**2 for each in (OURS, OWN_LEARNERS)]
    is_far = squares[0] > 4**2
    return {
        "fits": len(own),
        "coverage": coverage(own),
        "error, in SDs": round(squares[0].mean() ** 0.5, 2),
        "over DoubleML on our learners": str(Ratio.paired(*squares)),
        "warned": is_warned.sum(),
        "over 4 SDs off": is_far.sum(),
        "both": (is_far & is_warned).sum(),
    }


def _of_a_peer(answers: dict[str, Found], kept: pd.DataFrame) -> dict[str, Any]:
    ratios = {}
    for each in kept.itertuples():
        own = squared_error(answers[f"{each.family}, {each.rows}"][OURS])
        ratios[each.family] = Ratio.unpaired(own, each.mse, each.mse_se)
    worst = max(ratios, key=ratios.get)
    return {
        "families": len(kept),
        "its replicates": kept.replicates.min(),
        "its coverage": kept.coverage.mean(),
        "our RMSE over its": str(Ratio.geometric_mean(ratios.values())),
        "median": round(np.median([each.value for each in ratios.values()]), 2),
        "our worst": f"{worst}: {ratios[worst]}",
    }


def tables(found: Found) -> Iterator[tuple[str, pd.DataFrame]]:
    answers = {name: by_answer(rows) for name, rows in found.items()}
    table = pd.DataFrame({k: _of_a_family(answers[f"{k}, 1000"]) for k in families.FAMILIES}).T
    yield "families", pages.percent(["coverage", "quick: coverage"], table).rename_axis("family")
    kept = pd.read_csv(Path(__file__).parent / "kept" / "peers.csv").groupby(["rows", "method"])
    table = pd.DataFrame({key: _of_a_peer(answers, own) for key, own in kept}).T
    yield "families_peers", pages.percent(["its coverage"], table).rename_axis(["rows", "peer"])
    table = {
        name: _of_a_set([answers[f"{family}, {rows}"] for family in members])
        for name, (members, rows, _) in sorted(SETS.items(), key=lambda each: each[1][1])
    }
    table = pd.DataFrame(table).T.rename_axis("families")
    yield "families_large", pages.percent(["coverage"], table)
