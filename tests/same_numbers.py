"""Compare fits and studies of every kind with those of an earlier commit, on this machine.

    python -m tests.same_numbers COMMIT [NAME ...]

Moving code must change no result. A network's training magnifies rounding, so numbers that were
stored on another machine could not show that. It exits with status 1 if any case differs.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torch_brs as brs

ROOT = Path(__file__).parents[1]
COVARIATES = ["a", "b", "site"]
#: Of a column's largest size. The scores are float32.
ROUNDING = 1e-4


def table(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    a, b, keenness, noise = rng.normal(size=(4, rows))
    found = pd.DataFrame({"a": a, "b": b, "site": rng.choice(["north", "south", "west"], rows)})
    found["z"] = rng.logistic(size=rows) < 0.7 * a
    found["y"] = a + np.sin(2 * b) + found.z * (1 + b) + noise
    found["rare"] = rng.logistic(size=rows) < a - 4 + found.z
    found["arm"] = np.where(found.z, rng.choice(["mail", "call"], rows), "none")
    found["some"] = found.y.where(rng.logistic(size=rows) < 2 + a)
    found["coin"] = rng.random(rows) < 0.5
    found["taken"] = found.coin & (keenness > -0.5)
    found["dose"] = 0.5 * a + keenness
    found["ward"] = rng.integers(rows // 10, size=rows)
    found["weight"] = rng.uniform(1, 4, rows)
    found["count"] = 1 + np.arange(rows) % 3
    found["time"] = np.exp(found.y / 3)
    found["seen"] = rng.random(rows) < 0.8
    return found


def _columns(rows: pd.DataFrame, given: dict[str, Any]) -> dict[str, Any]:
    return {k: rows[v] if isinstance(v, str) and v in rows else v for k, v in given.items()}


def _answers(fit: Any) -> list[pd.DataFrame]:
    tables = [fit.summary(), fit.group_effects("site"), fit.overlap(), fit.learner_table()]
    return [*tables, pd.DataFrame({"notes": [len(fit.warnings_)]})]


def fit(estimator: Callable[..., Any], y: str, z: str, rows: int = 500, **given: Any) -> Any:
    rows_ = table(rows, np.random.default_rng(0))
    X = rows_[COVARIATES]
    fitted = estimator(seed=0).fit(X, rows_[y], rows_[z], **_columns(rows_, given))
    predicted = [fitted.predict(X.head(20), 0.9)] if hasattr(fitted, "predict") else []
    return _answers(fitted) + predicted


def panel() -> list[pd.DataFrame]:
    units = table(300, np.random.default_rng(0)).reset_index()
    rows = units.merge(pd.Series(range(3), name="year"), "cross")
    on = rows.z & (rows.year > rows.coin)
    y = rows.y * rows.year + np.random.default_rng(1).normal(size=len(rows))
    fitted = brs.BRSDiD(seed=0).fit(rows[COVARIATES], y, on, rows["index"], rows.year)
    return [*_answers(fitted), fitted.event_study()]


def regressor() -> list[pd.DataFrame]:
    rows = table(300, np.random.default_rng(0))
    fitted = brs.BRSRegressor().fit(rows[COVARIATES], rows.y)
    return [pd.DataFrame(fitted.predict(rows[COVARIATES], return_std=True))]


def study(methods: Any, y: str, z: str, estimands: list[str], **given: Any) -> list[pd.DataFrame]:
    def design(n: int, rng: np.random.Generator) -> Any:
        rows = table(n, rng)
        truth = dict.fromkeys(estimands, 1.0)
        own = _columns(rows, given)
        return brs.Sample(rows[COVARIATES], rows[y], rows[z], truth, groups="site", **own)

    runs = brs.simulate(design, 450, 3, methods, seed=1)
    return [runs.estimates[["estimate", "lower", "upper", "clipped"]], runs.details.standard_error]


SAMPLING = {"clusters": "ward", "sample_weight": "weight"}
CASES: dict[str, Callable[[], list[Any]]] = {
    "default": partial(fit, brs.BRSDR, "y", "z"),
    "paper": partial(fit, partial(brs.BRSDR, "paper", draws=100), "y", "z"),
    "few events": partial(fit, brs.BRSDR, "rare", "z"),
    "three arms": partial(
        fit, partial(brs.BRSDR, missing="model", repeats=2), "some", "arm", control="none"
    ),
    "clusters and weights": partial(fit, brs.BRSDR, "y", "z", **SAMPLING),
    "counts": partial(fit, brs.BRSDR, "y", "z", frequency_weight="count"),
    "subset": partial(fit, brs.BRSDR, "y", "z", 2500),
    "experiment": partial(fit, partial(brs.BRSDR, repeats=2), "y", "coin", propensity=0.5),
    "instrument": partial(fit, brs.BRSInstrument, "y", "taken", instrument="coin", **SAMPLING),
    "panel": panel,
    "survival": partial(fit, partial(brs.BRSSurvival, 1.5), "time", "z", event_observed="seen"),
    "dose": partial(fit, brs.BRSDose, "y", "dose", **SAMPLING),
    "quantiles": partial(fit, brs.BRSQuantile, "y", "z"),
    "regressor": regressor,
    "study": partial(study, ["brs", "glm", "sa", "aipw"], "y", "z", ["ate", "sample att"]),
    "study of the paper's": partial(study, ["brs-paper", "bma"], "y", "z", ["ate"]),
    "study of few events": partial(study, ["brs"], "rare", "z", ["ate", "risk_ratio"]),
    "study with clusters": partial(study, ["brs", "glm"], "y", "z", ["ate"], clusters="ward"),
    "study with weights": partial(study, ["brs"], "y", "z", ["ato"], sample_weight="weight"),
    "study with counts": partial(study, ["brs"], "y", "z", ["ate"], frequency_weight="count"),
    "study of groups": partial(study, ["brs"], "y", "z", ["ate[north]"]),
    "study of experiments": partial(study, ["brs"], "y", "coin", ["ate"], propensity=0.5),
    "study of instruments": lambda: study(
        [brs.BRSInstrument()], "y", "taken", ["late"], instrument="coin", **SAMPLING
    ),
    "study of doses": lambda: study([brs.BRSDose()], "y", "dose", ["slope"]),
}


def write(path: str, names: list[str]) -> None:
    warnings.simplefilter("ignore")
    found = {name: [pd.DataFrame(each) for each in CASES[name]()] for name in names}
    Path(path).write_bytes(pickle.dumps(found))


def numbers_of(source: Path, names: list[str], folder: Path) -> dict[str, list[pd.DataFrame]]:
    """Up to release 0.3.0 the kernels had a folder of their own."""
    paths = os.pathsep.join(map(str, [source, source / "kernels", Path(__file__).parent]))
    code = "import same_numbers, sys; same_numbers.write(sys.argv[1], sys.argv[2:])"
    command = [sys.executable, "-P", "-c", code, str(folder / "numbers"), *names]
    subprocess.run(
        command, env=os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}, check=True
    )
    return pickle.loads((folder / "numbers").read_bytes())


def largest_gap(now: list[pd.DataFrame], then: list[pd.DataFrame]) -> float:
    """In the columns that there were, as a share of each one's largest size."""
    gaps = [0.0]
    for new, old in zip(now, then, strict=True):
        for name, values in old.select_dtypes("number").items():
            ours, theirs = (np.nan_to_num(np.asarray(each, float)) for each in (new[name], values))
            if ours.shape != theirs.shape:
                return np.inf
            gaps.append(np.abs(ours - theirs).max() / max(np.abs(theirs).max(), 1e-12))
    return max(gaps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(CASES)}")
    options = parser.parse_args()
    names = options.names or list(CASES)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        then, now = (numbers_of(source, names, folder) for source in (folder, ROOT))
    gaps = pd.Series({name: largest_gap(now[name], then[name]) for name in names})
    print(gaps.to_string(float_format="{:.1e}".format))
    sys.exit(int((gaps > ROUNDING).any()))


if __name__ == "__main__":
    main()
