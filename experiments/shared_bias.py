"""The default on the families of designs: its errors, intervals and warnings, beside its peers'.

    python experiments/shared_bias.py --rows 1000 10000     # resumes where it stopped
    python experiments/shared_bias.py --report              # only rewrite the tables

The peers' estimates are stored. ``family_peers.py`` makes them.
"""

import argparse
import json
import warnings
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import families
import pages
import peers
import shared_bias_tables as tables
import torch_brs
from family_peers import SEED, STORED
from torch_brs.effects.estimands import EVERYONE
from torch_brs.fitting import drawing, shared_bias

RUNS = Path(__file__).parent / "runs" / "families"
#: By number of rows. Replicates below 300 were seen before the default had its present form, so
#: they serve only to pair it with the peers.
REPLICATES = {
    1000: [*range(200, 220), *range(300, 400)],
    10_000: [*range(200, 205), *range(300, 350)],
    100_000: [200, *range(300, 312)],
}
ABLATED = {1000: range(300, 340), 10_000: range(300, 315)}
#: The correction with other constants.
ABLATIONS = {
    "error of 0.9 variances": {"UNSEEN": 0.9},
    "error of 3.6 variances": {"UNSEEN": 3.6},
    "no smooth": {"smooth": lambda *_: 0},
    "no interaction": {"missed_interaction": lambda _, fitted, *rest: 0 * fitted},
    "prior SD of 0": {"BIAS_PRIOR_SD": 0.0},
    "prior SD of 1": {"BIAS_PRIOR_SD": 1.0},
    "0 SDs beyond the data": {"UNCHECKED": 0.0},
    "4 SDs beyond the data": {"UNCHECKED": 4.0},
}


def _row(truth: float, effect: Any) -> dict[str, float]:
    lower, upper = effect.interval()
    return dict(truth=float(truth), estimate=effect.mean, lower=lower, upper=upper, sd=effect.sd)


def _plain_aipw(record: Any, nuisances: Any, truth: float) -> dict[str, float]:
    """AIPW with one of a fit's sets of nuisances, and nothing else."""
    control, treated = nuisances.outcome[0, :, 0].numpy()
    propensity = nuisances.propensity[0, 1, 0].numpy().clip(record.clip, 1 - record.clip)
    found = record.scale * np.array(
        peers.wald_aipw(control, treated, propensity, record.y, record.z)
    )
    return dict(zip(("truth", "estimate", "lower", "upper"), (truth, *found)))


def _ablations(fit: Any, given: tuple, truth: float) -> dict[str, dict[str, float]]:
    """Normal intervals. ``given`` is what the fit's correction was made from."""
    record = fit._record
    in_arm = record.z == np.arange(2)[:, None]
    unbalanced = (1 - record.residual_weights(EVERYONE) * in_arm) * [[-1], [1]]

    def moves(directions: np.ndarray) -> np.ndarray:
        return record.scale * (directions * unbalanced[:, None]).sum(0).mean(-1)

    variants = {"no correction": np.zeros_like(record.directions), "as it is": record.directions}
    variants["no random part"] = record.directions[:, :4]
    variants["no jackknife"] = shared_bias.error_directions(*given[:4], 0 * given[4], *given[5:])[0]
    for name, constants in ABLATIONS.items():
        with mock.patch.multiple(shared_bias, **constants):
            variants[name] = shared_bias.error_directions(*given)[0]
    own = moves(record.directions)
    found = {}
    for name, directions in variants.items():
        other = moves(np.asarray(directions))
        mean = fit.effect().mean - own[0] + other[0]
        # The multipliers are not quite independent of the draws, so this may fall below 0.
        uncorrected = max(fit.effect().sd ** 2 - np.sum(own[1:] ** 2), 0)
        sd = np.sqrt(uncorrected + np.sum(other[1:] ** 2))
        interval = dict(lower=mean - 1.96 * sd, upper=mean + 1.96 * sd)
        found[name] = dict(truth=truth, estimate=mean, sd=sd, **interval)
    return found


def _fit(data: families.Draw, replicate: int) -> dict[str, dict[str, float]]:
    """By method."""
    spy = mock.Mock(wraps=drawing.error_directions)
    with mock.patch.object(drawing, "error_directions", spy):
        fit = torch_brs.BRSDR(seed=replicate).fit(*data[:3])
    record = fit._record
    nuisances = fit.nuisances()
    loss = np.mean((data.y - nuisances.mu1.where(data.treatment == 1, nuisances.mu0)) ** 2)
    checked = {"loss": float(loss), "warned": bool(fit.bias_check().doubtful.any())}
    on_treated = data.effects[data.treatment == 1].mean()
    found = {
        "brs": _row(data.ate, fit.effect()) | checked,
        "sample ATE": _row(data.effects.mean(), fit.effect("ate", target="sample")),
        "sample ATT": _row(on_treated, fit.effect("att", target="sample")),
        "own stack": _plain_aipw(record, record.held_out, data.ate),
        "synthesis alone": _plain_aipw(record, record.means, data.ate),
    }
    if replicate not in ABLATED.get(len(data.y), ()):
        return found
    return found | _ablations(fit, spy.call_args.args, data.ate)


def _planned(rows: int) -> dict[tuple[int, str], Path]:
    replicates = REPLICATES[rows]
    keys = product(replicates, families.FAMILIES)
    return {(k, family): RUNS / f"{family}_{rows}_{k}.json" for k, family in keys}


def run(rows: int) -> None:
    for (replicate, family), path in _planned(rows).items():
        if path.exists():
            continue
        found = _fit(families.draw(family, rows, SEED, replicate), replicate)
        which = {"family": family, "rows": rows, "replicate": replicate}
        unfinished = path.with_suffix(".part")
        unfinished.write_text(json.dumps([which | {"method": k} | v for k, v in found.items()]))
        unfinished.replace(path)


def report() -> None:
    """Of the sizes that have run in full."""
    by_size = (_planned(rows).values() for rows in REPLICATES)
    paths = [path for paths in by_size if all(map(Path.exists, paths)) for path in paths]
    if not all(map(Path.exists, _planned(1000).values())):
        raise SystemExit("The tables wait until the default has run in full at 1,000 rows.")
    ours = pd.DataFrame([row for path in paths for row in json.loads(path.read_text())])
    rows = pd.concat([ours, pd.read_csv(STORED).query("rows in @ours.rows")])
    for name, (table, shown) in tables.all_tables(rows).items():
        pages.publish(f"families_{name}", table, "accuracy.md", shown)
        print(shown.to_string(), end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", nargs="+", type=int, choices=REPLICATES, default=REPLICATES)
    parser.add_argument("--report", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    RUNS.mkdir(parents=True, exist_ok=True)
    for rows in [] if options.report else options.rows:
        run(rows)
    report()


if __name__ == "__main__":
    main()
