"""Conditional effects, tests of heterogeneity and policies, against EconML and BCF.

    python experiments/targeting.py --data FOLDER    # everything; resumes where it stopped
    python experiments/targeting.py --report         # only rewrite the tables

A table is published once all its fits have run. Until then, what there is of it is printed.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import effect_designs
import effect_peers
import pages
from effect_designs import NEW_ROWS, POPULATION, Trial
from torch_brs import BRSDR
from torch_brs._support.atomic import write_atomically

RUNS = Path(__file__).parent / "runs" / "targeting"
#: The methods were developed on seeds 1, 2026 and 2027. IHDP and ACIC were not held out.
SEED = 2028
SIMULATED = ("constant", "waves", "steps", "thin overlap", "hidden factors", "segments", "skewed")
#: For each section, the replicates of each design.
REPLICATES = {
    "effects": dict.fromkeys(SIMULATED, 20) | effect_designs.INSTANCES,
    "tests": {"constant": 200, "faint waves": 50, "steps": 50},
    "policies": {"waves": 50, "steps": 50, "thin overlap": 50, "no effect": 50, "harm": 50},
}
PEERS = {"effects": ("forest", "DR-learner", "BCF"), "tests": ("EconML",), "policies": ("EconML",)}
#: BCF is slow, and runs only the first so many replicates.
BCF_REPLICATES = 5
#: The effect is 1 on average in the designs where treatment helps, and so is its cost.
COSTS = {"no effect": 0.0, "harm": 0.0}


class Fit(NamedTuple):
    section: str
    method: str
    design: str
    replicate: int

    def path(self, seed: int) -> Path:
        return RUNS / f"{'_'.join(map(str, self))}_{seed}.json"


def effects(fit: Fit, data: Trial) -> dict[str, float]:
    if fit.method != "brs":
        peer = {
            "forest": effect_peers.causal_forest,
            "DR-learner": effect_peers.dr_learner,
            "BCF": effect_peers.bcf,
        }[fit.method]
        return {"rmse": np.sqrt(np.mean((peer(data) - data.effect) ** 2))}
    table = BRSDR(seed=fit.replicate).fit(*data[:3]).predict(data.new, interval=0.95)
    return {
        "rmse": np.sqrt(np.mean((table["mean"] - data.effect) ** 2)),
        "sd": table.sd.mean(),
        "coverage": np.mean((table.lower <= data.effect) & (data.effect <= table.upper)),
    }


def tests(fit: Fit, data: Trial) -> dict[str, float]:
    """Whether each interval lies above 0."""
    if fit.method != "brs":
        return dict(effect_peers.finds_heterogeneity(data))
    return dict(BRSDR(seed=fit.replicate).fit(*data[:3]).heterogeneity().lower > 0)


def policies(fit: Fit, data: Trial) -> dict[str, float]:
    """The true gain over treating nobody, and whether the stated intervals hold."""
    cost = COSTS.get(fit.design, 1.0)
    if fit.method != "brs":
        return {"gain": np.mean(effect_peers.policy_tree(data, cost) * (data.effect - cost))}
    policy = BRSDR(seed=fit.replicate).fit(*data[:3]).policy(depth=2, cost=cost)
    gain = np.mean(policy.predict(data.new).to_numpy() * (data.effect - cost))
    truths = gain + data.control.mean(), gain, gain - np.mean(data.effect - cost)
    table = policy.summary()
    covered = (table.lower <= truths) & (truths <= table.upper)
    names = "covers value", "covers gain over none", "covers gain over all"
    stated = {"stated gain": policy.gain().mean, "its sd": policy.gain().sd}
    return {"gain": gain} | stated | dict(zip(names, covered))


SECTIONS = {section.__name__: section for section in (effects, tests, policies)}


def fits(section: str) -> Iterator[Fit]:
    designs = REPLICATES[section]
    methods = "brs", *PEERS[section]
    for replicate, design, method in product(range(max(designs.values())), designs, methods):
        if replicate < (BCF_REPLICATES if method == "BCF" else designs[design]):
            yield Fit(section, method, design, replicate)


def run(fit: Fit, seed: int, folder: Path | None) -> dict[str, float]:
    new_rows = POPULATION if fit.section == "policies" else NEW_ROWS
    data = effect_designs.draw(fit.design, seed, fit.replicate, folder, new_rows)
    return {name: float(each) for name, each in SECTIONS[fit.section](fit, data).items()}


def _effects_table(rows: pd.DataFrame) -> pd.DataFrame:
    """The default's error and intervals, and its error over each peer's on the same data."""
    own = rows[rows.method == "brs"].groupby("design", sort=False)
    table = own[["rmse", "coverage"]].mean()
    table.insert(0, "replicates", own.size())
    table["sd / rmse"] = own.sd.mean() / table.rmse
    errors = rows.pivot(index=["design", "replicate"], columns="method", values="rmse")
    for peer in errors.columns.drop("brs"):
        paired = errors[["brs", peer]].dropna().groupby("design").mean()
        table[f"over {peer}"] = paired.brs / paired[peer]
    ratios = np.exp(np.log(table.loc[:, "sd / rmse":]).mean())
    table.loc["average"] = ratios.to_dict() | {"coverage": table.coverage.mean()}
    return table


def _means_table(rows: pd.DataFrame) -> pd.DataFrame:
    groups = rows.drop(columns=["section", "replicate"]).groupby(["design", "method"], sort=False)
    return pd.concat([groups.size().rename("replicates"), groups.mean()], axis=1)


def report(section: str, seed: int) -> None:
    planned = list(fits(section))
    done = [fit for fit in planned if fit.path(seed).exists()]
    if not any(fit.method == "brs" for fit in done):
        return
    rows = pd.DataFrame([fit._asdict() | json.loads(fit.path(seed).read_text()) for fit in done])
    table = _effects_table(rows) if section == "effects" else _means_table(rows)
    print(table.round(3).to_string(), end="\n\n")
    if done == planned and seed == SEED:
        pages.publish(f"targeting_{section}", table, "accuracy.md", table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="without it, only the simulations run")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--methods", nargs="+", help="brs, or the peers' names in the tables")
    parser.add_argument("--replicates", type=int, default=10**6, help="run only the first so many")
    parser.add_argument("--seed", type=int, default=SEED, help="choose another to tune on")
    parser.add_argument("--report", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    RUNS.mkdir(parents=True, exist_ok=True)
    for section in options.sections:
        for fit in [] if options.report else fits(section):
            path = fit.path(options.seed)
            chosen = fit.method in (options.methods or [fit.method])
            possible = options.data or fit.design not in effect_designs.INSTANCES
            if chosen and possible and fit.replicate < options.replicates and not path.exists():
                write_atomically(path, json.dumps(run(fit, options.seed, options.data)).encode())
        report(section, options.seed)


if __name__ == "__main__":
    main()
