"""The default on confounders that are too fine for its learners, and on some that are too hard."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import families
import pages
import peers
from fine_families import FINE, TOO_HARD
from study import Options, Table
from torch_brs import BRSDR
from torch_brs.effects.baselines import CrossFits, held_out_stack

#: The method was developed on seed 1.
SEED = 2071
REPLICATES = {10_000: 20, 100_000: 3}
MEASURES = "error", "sd", "covered", "oracle's sd", "warned", "synthesis alone", "plain stack"


def uncorrected(fit: BRSDR, nuisances: Any) -> float:
    """AIPW with these nuisances, and nothing else."""
    record = fit._record
    control, treated = nuisances.outcome[0, [record.arms.control, *record.arms.others], 0].numpy()
    z = 1 * (record.z != record.arms.control)
    propensity = nuisances.propensity[0, record.arms.others[0], 0].numpy()
    propensity = propensity.clip(record.clip, 1 - record.clip)
    return record.scale * peers.wald_aipw(control, treated, propensity, record.y, z)[0]


def plain_stack(fit: BRSDR) -> Any:
    """The best convex blend of its learners, without the fields."""
    crossfits = (each and replace(each, offset=None) for each in fit._fit.learned.crossfits)
    return held_out_stack(CrossFits(*crossfits), 0.0)


def _draw(family: str, seed: int, n: int, rng: Any, replicate: int) -> families.Draw:
    return families.draw(family, n, seed, replicate)


def _default(data: families.Draw, seed: int) -> dict[str, float]:
    fit = BRSDR(seed=seed).fit(*data[:3])
    effect = fit.effect()
    lower, upper = effect.interval()
    z, propensity = data.treatment, data.propensity
    residual = data.y - data.control - z * data.effects
    oracle = data.effects + (z / propensity - (1 - z) / (1 - propensity)) * residual
    found = (
        effect.mean - data.ate,
        effect.sd,
        lower <= data.ate <= upper,
        oracle.std() / np.sqrt(len(z)),
        fit.bias_check().doubtful.any(),
        uncorrected(fit, fit._record.means) - data.ate,
        uncorrected(fit, plain_stack(fit)) - data.ate,
    )
    return dict(zip(MEASURES, found))


def _fits(options: Options, designs: Mapping, rows: int, replicates: int) -> pd.DataFrame:
    seed = SEED if options.seed is None else options.seed
    found = {
        family: options.measure(
            f"{family} {rows}",
            partial(_draw, family, seed),
            {"brs": _default},
            MEASURES,
            replicates,
            n=rows,
            seed=SEED,
            batch_size=1,
        ).loc["brs"]
        for family in designs
    }
    fits = pd.concat(found, names=["family"])
    return fits.assign(z=fits.error / fits.sd)


def _summary(fits: pd.DataFrame) -> dict[str, float]:
    rmse = np.sqrt((fits[["error", "synthesis alone", "plain stack"]] ** 2).mean())
    return {
        "replicates": len(fits),
        "mean z": fits.z.mean(),
        "largest z": fits.z.abs().max(),
        "coverage": fits.covered.mean(),
        "sd / oracle's": (fits.sd / fits["oracle's sd"]).mean(),
        "warned": fits.warned.mean(),
        "rmse": rmse["error"],
        "uncorrected": rmse["synthesis alone"],
        "plain stack": rmse["plain stack"],
    }


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    decimals = dict.fromkeys(table, 2) | dict.fromkeys(["rmse", "uncorrected", "plain stack"], 3)
    return pages.percent(["coverage", "warned"], table).round(decimals)


def fine(rows: int, options: Options) -> Iterator[Table]:
    fits = _fits(options, FINE, rows, REPLICATES[rows])
    table = {(rows, family): _summary(own) for family, own in fits.groupby("family", sort=False)}
    frame = pd.DataFrame(table).T.rename_axis(["rows", "family"])
    yield Table("fine_families", frame, _shown, partial=True)


def too_hard(options: Options) -> Iterator[Table]:
    fits = _fits(options, TOO_HARD, 10_000, 10)
    is_off = fits.z.abs() > 4
    counts = {"fits": 1, "over 4 SDs off": is_off, "of those, warned": is_off & (fits.warned > 0)}
    table = fits.assign(**counts).groupby("family", sort=False)[list(counts)].sum()
    yield Table("too_hard", table)


STUDIES = {f"fine-{rows}": partial(fine, rows) for rows in REPLICATES} | {"too-hard": too_hard}
