"""Run the paper's simulation studies, and write their tables and box plots.

    python experiments/paper_study.py sim1            # or sim2, sim3, sim4
    python experiments/paper_study.py sim1 --report   # only rewrite the table and the plot

Replicates are kept under experiments/runs/paper, so the same command resumes or extends.
"""

import argparse
from pathlib import Path

import pandas as pd

import pages
from torch_brs import simulate
from torch_brs.simulation.runs import Runs

HERE = Path(__file__).parent
SEED = 2026
SIZES = (200, 1000, 2000)
VARIANTS = ("", "-omit", "-q100", "-omit-q100")
STUDIES = {
    "sim1": (["sim1"], 500),
    "sim2": ([f"sim2{variant}" for variant in VARIANTS], 100),
    "sim3": ([f"sim3-s{scenario}" for scenario in range(1, 5)], 500),
    "sim4": ([f"sim4{variant}" for variant in VARIANTS], 100),
}
SHOWN = {
    "sim1": ("bias", "rmse", "coverage", "length"),
    "sim2": ("bias", "rmse", "coverage"),
    "sim3": ("coverage", "length"),
    "sim4": ("coverage", "length"),
}


def folder(design: str, n: int) -> Path:
    return HERE / "runs" / "paper" / f"{design}_{n}"


def _beside_the_printed(study: str, table: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell and measure, and a column for each method: ours (the paper's)."""
    printed = pd.read_csv(pages.RESULTS / "printed.csv", index_col=[0, 1, 2]).reindex(table.index)
    rows = {}
    for (design, n), cell in table.groupby(level=[0, 1], sort=False):
        for measure in SHOWN[study]:
            show = "{:.0%}".format if measure == "coverage" else "{:.2f}".format
            rows[design, n, cell.replicates.min(), measure] = {
                key[2].upper().removesuffix("-PAPER"): show(ours)
                + (f" ({show(theirs)})" if pd.notna(theirs := printed.loc[key, measure]) else "")
                for key, ours in cell[measure].items()
            }
    return pd.DataFrame(rows).T.rename_axis(["design", "n", "replicates", "measure"])


def report(study: str) -> None:
    from matplotlib.figure import Figure

    designs = STUDIES[study][0]
    tables = []
    figure = Figure(figsize=(11, 2.5 * len(designs) + 0.4), layout="constrained")
    for design, row in zip(designs, figure.subplots(len(designs), len(SIZES), squeeze=False)):
        for n, axes in zip(SIZES, row):
            runs = Runs.load(folder(design, n))
            tables.append(runs.summary().reset_index().assign(design=design, n=n))
            tables[-1]["cell_core_seconds"] = round(runs.seconds)
            done = runs.estimates.dropna(subset="estimate")
            errors = dict(list((done.estimate - done.truth).groupby(done.method, sort=False)))
            labels = [name.upper().removesuffix("-PAPER") for name in errors]
            axes.axhline(0, color="tab:red", linewidth=0.8)
            axes.boxplot(list(errors.values()), tick_labels=labels, flierprops={"markersize": 2})
            axes.set_title(f"{design}, n = {n:,}", fontsize=10)
        row[0].set_ylabel("estimate − truth")
    table = pd.concat(tables).set_index(["design", "n", "method"])
    pages.publish(study, table, "paper.md", _beside_the_printed(study, table))
    figure.savefig(HERE.parent / "docs" / "images" / f"{study}.png", dpi=80)
    print(table.to_string(float_format="{:.3g}".format))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--report", action="store_true")
    options = parser.parse_args()
    designs, replicates = STUDIES[options.study]
    for design in [] if options.report else designs:
        for n in SIZES:
            simulate(
                design,
                n,
                options.replicates or replicates,
                seed=SEED,
                out=folder(design, n),
                workers=options.workers,
                device=options.device,
                progress=True,
            )
    report(options.study)


if __name__ == "__main__":
    main()
