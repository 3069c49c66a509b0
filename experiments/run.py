"""Run statistical studies, and rewrite their tables in the manual. Each resumes where it stopped.

    python experiments/run.py families-1000 instruments --workers 2
    python experiments/run.py acic ihdp --data FOLDER

With --replicates or --seed it is a trial, whose tables are only printed.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import accuracy
import arms
import awkward
import curve_files
import curves
import fine_confounders
import fixed_effects
import further_questions
import instruments
import networks
import ordinary_tables
import pages
import paper_study
import public_data
import quick
import randomised
import readings
import shared_bias
import subset
import targeting
import texts
import thin_overlap
from study import Options, Table

MODULES = shared_bias, ordinary_tables, instruments, public_data, targeting, accuracy
MODULES += randomised, subset, awkward, arms, networks, texts, paper_study, readings
MODULES += curves, curve_files, fixed_effects, fine_confounders, thin_overlap, quick
MODULES += (further_questions,)
STUDIES = {name: study for module in MODULES for name, study in module.STUDIES.items()}


def _with_published_rows(table: Table) -> pd.DataFrame:
    frame = table.frame
    path = pages.RESULTS / f"{table.name}.csv"
    if not path.exists():
        return frame
    published = pd.read_csv(path, index_col=frame.index.names)
    order = published.index.append(frame.index).unique()
    return frame.combine_first(published).loc[order, published.columns]


def publish(table: Table, is_trial: bool) -> None:
    frame = _with_published_rows(table) if table.partial and not is_trial else table.frame
    shown = table.show(frame)
    print(shown.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)
    if not is_trial:
        pages.publish(table.name, frame, table.page, shown)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--data", type=Path, help="the folder of the public data")
    parser.add_argument("--replicates", type=int, help="at most so many")
    parser.add_argument("--seed", type=int, help="another one, to tune on")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--device", default="auto")
    given = vars(parser.parse_args())
    names = given.pop("studies")
    options = Options(**given)
    warnings.simplefilter("ignore")
    for name in names:
        for table in STUDIES[name](options):
            publish(table, options.is_trial)


if __name__ == "__main__":
    main()
