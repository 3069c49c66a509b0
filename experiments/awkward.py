"""Coverage with clusters and weights, and accuracy with long tails.

    python experiments/awkward.py               # everything; resumes where it stopped
    python experiments/awkward.py --report      # only rewrite the tables

Several processes may run at once, each with its own ``--only``.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import awkward_designs
import pages
from torch_brs import BRSDR, BRSWarning
from torch_brs._support.atomic import write_atomically
from torch_brs._support.streams import Stream
from torch_brs.learners import GLM, GQM
from torch_brs.simulation.runs import Runs

RUNS = Path(__file__).parent / "runs" / "awkward"
#: The methods were developed on seeds below 10.
SEED = 2026
SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "light": {
        "outcome_learners": [GLM("ridge"), GQM("ridge")],
        "propensity_learners": [GLM("ridge"), GQM("ridge")],
        "metric": "standardized",
        "chains": 1,
        "warmup": 100,
        "draws": 400,
    },
}


class Study(NamedTuple):
    design: str
    settings: str
    replicates: int

    @property
    def name(self) -> str:
        return f"{self.design}-{self.settings}"


COVERAGE = [Study(design.__name__, "light", 200) for design in awkward_designs.DEPENDENT]
COVERAGE.insert(0, Study("schools_40", "default", 200))
LONG_TAILS = [Study(design.__name__, "default", 100) for design in awkward_designs.LONG_TAILED]


def _path(study: Study, seed: int, replicate: int) -> Path:
    return RUNS / f"{study.name}_{seed}_{replicate}.json"


def run(study: Study, seed: int, replicate: int) -> None:
    path = _path(study, seed, replicate)
    if path.exists():
        return
    case = getattr(awkward_designs, study.design)(Stream(seed).child(replicate).generator())
    fit = BRSDR(**SETTINGS[study.settings], seed=replicate)
    effect = fit.fit(case.X, case.y, case.treatment, **case.declared).effect()
    lower, upper = effect.interval()
    singles = fit.comparators()["mean"][fit.learner_table().loc["control"].index]
    row = {
        "replicate": replicate,
        "method": "brs",
        "truth": case.truth,
        "estimate": effect.mean,
        "sd": effect.sd,
        "lower": lower,
        "upper": upper,
        "overlap_warning": any("overlap" in note for note in fit.warnings_),
        "singles": singles.to_dict(),
    }
    write_atomically(path, json.dumps(row).encode())


def _finished(study: Study, seed: int) -> pd.DataFrame:
    paths = (_path(study, seed, replicate) for replicate in range(study.replicates))
    return pd.DataFrame([json.loads(path.read_text()) for path in paths if path.exists()])


def _summary(rows: pd.DataFrame) -> pd.Series:
    summary = Runs(rows.to_dict("records"), ["brs"], 0).summary().loc["brs"].drop("failed")
    errors = pd.DataFrame(list(rows.singles)).sub(rows.truth, axis=0)
    best_single = np.sqrt((errors**2).mean()).min()
    summary["sd / rmse"] = rows.sd.mean() / summary.rmse
    summary["overlap warnings"] = rows.overlap_warning.sum()
    summary["rmse / best learner's"] = summary.rmse / best_single
    summary["largest sd / median"] = rows.sd.max() / rows.sd.median()
    return summary


def report(seed: int) -> None:
    """Print what has run. Only a whole table of the published seed replaces the published one."""
    tables = {
        "clusters_and_weights": (COVERAGE, ["sd / rmse", "overlap warnings"]),
        "long_tails": (LONG_TAILS, ["rmse / best learner's", "largest sd / median"]),
    }
    for name, (studies, columns) in tables.items():
        finished = {study: _finished(study, seed) for study in studies}
        summaries = {study[:2]: _summary(rows) for study, rows in finished.items() if len(rows)}
        if not summaries:
            continue
        table = pd.DataFrame(summaries).T.rename_axis(["design", "settings"])
        table = table.astype({"replicates": int, "overlap warnings": int})
        shown = pages.brief(table).join(table[columns])
        print(shown.to_string(float_format="{:.3g}".format), end="\n\n")
        if seed == SEED and all(len(finished[study]) == study.replicates for study in studies):
            pages.publish(name, table, "accuracy.md", shown)


def main() -> None:
    studies = {study.name: study for study in (*COVERAGE, *LONG_TAILS)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--seed", type=int, default=SEED, help="choose another to tune on")
    parser.add_argument("--report", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", BRSWarning)
    RUNS.mkdir(parents=True, exist_ok=True)
    for name in [] if options.report else options.only:
        for replicate in range(studies[name].replicates):
            run(studies[name], options.seed, replicate)
    report(options.seed)


if __name__ == "__main__":
    main()
