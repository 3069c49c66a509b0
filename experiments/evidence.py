"""Rerun the studies, and rewrite their tables in the manual.

    make evidence DATA=FOLDER
    python experiments/evidence.py [STUDY ...] [--data FOLDER] [--replicates R] [--seed S]

It resumes where it stopped, as long as the code is the same. With --replicates, --seed, --device or
--again it is a trial, and only prints the tables. The timings come last, and need an idle machine.
"""

import argparse
import os
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import pandas as pd

import pages
from study import SEED, Options
from torch_brs import simulate

USUAL = list(pages.TABLES)[:-2]
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def _estimates(options: Options, folder: Path, study: str, number: int, name: str) -> pd.DataFrame:
    """Each run of a study has its own seed, so that their errors are independent."""
    warnings.simplefilter("ignore")
    run = import_module(study).runs(options)[name]
    count = min(run.replicates, options.replicates or run.replicates)
    seed = 1000 * options.seed + number
    where = {"out": folder / study / str(number), "device": options.device, "progress": False}
    runs = simulate(run.design, run.rows, count, run.methods, seed, **where)
    if failures := runs.estimates.error.dropna().tolist():
        raise RuntimeError(f"{len(failures)} estimates of {name} failed: {failures[0]}")
    print(f"{name}: {count} replicates in {runs.seconds:.0f} s", flush=True)
    return runs.estimates.assign(sd=runs.details.standard_error).dropna(subset="estimate")


def _of_the_studies(options: Options, folder: Path, studies: list[str], workers: int) -> Iterator:
    pool = ProcessPoolExecutor(workers, get_context("spawn"))
    with patch.dict(os.environ, ONE_THREAD), pool:
        submit = partial(pool.submit, _estimates, options, folder)
        begun = {}
        for study in studies:
            numbered = enumerate(import_module(study).runs(options))
            begun[study] = {name: submit(study, number, name) for number, name in numbered}
        for study, runs in begun.items():
            found = {name: each.result() for name, each in runs.items()}
            tables = dict(import_module(study).tables(found))
            assert tuple(tables) == pages.TABLES[study]
            yield from tables.items()


def _timings(options: Options, folder: Path) -> Iterator:
    import cost

    cost.warm_up(options.device)
    folder.mkdir(parents=True, exist_ok=True)
    for name, timing in cost.TIMINGS.items():
        if not (path := folder / f"{name} {options.device}.csv").exists():
            timing(options).to_csv(path)
        yield name, pd.read_csv(path, index_col=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(USUAL)} and paper_study")
    parser.add_argument("--data", type=Path, help="the folder of the public data")
    parser.add_argument("--replicates", type=int, help="at most so many")
    parser.add_argument("--seed", type=int, default=SEED, help="another one, to tune on")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--again", action="store_true", help="a trial that resumes nothing")
    parser.add_argument("--device", default="cpu")
    given = parser.parse_args()
    studies = given.studies or USUAL
    if unknown := set(studies) - {*USUAL, "paper_study"}:
        parser.error(f"There is no study {unknown.pop()}.")
    if "outside" in studies and not (given.data and (given.data / "acic2017").is_dir()):
        parser.error("Name the data folder of docs/accuracy.md, as in make evidence DATA=FOLDER.")
    options = Options(given.data, given.replicates, given.seed, given.device)
    is_trial = given.again or given.replicates or given.seed != SEED or given.device != "cpu"
    commit = pages.commit()
    if commit.endswith("changed") and not is_trial:
        parser.error("A table names its commit, so commit the code first, or give a --seed.")
    folder = Path(__file__).parent / "runs" / f"{commit} {given.seed}"
    if given.again:
        folder /= f"again {time.time_ns()}"

    def show(tables: Iterator, seed: int) -> None:
        for name, table in tables:
            print(name, pages.markdown(table), sep="\n", flush=True)
            if not is_trial:
                pages.publish(name, table, f"commit {commit}, seed {seed}")

    warnings.simplefilter("ignore")
    untimed = [each for each in studies if each != "cost"]
    show(_of_the_studies(options, folder, untimed, given.workers), given.seed)
    if "cost" in studies:
        show(_timings(options, folder), 0)


if __name__ == "__main__":
    main()
