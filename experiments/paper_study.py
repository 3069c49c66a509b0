"""Run the paper's simulation studies, and write their tables and box plots.

    python experiments/paper_study.py sim1            # or sim2, sim3, sim4
    python experiments/paper_study.py sim1 --report   # only rewrite the table and the plot

Replicates are kept under experiments/runs/paper, so the same command resumes or extends.
"""

import argparse
from pathlib import Path

import pandas as pd

from torch_brs.simulation.api import simulate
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


def folder(design: str, n: int) -> Path:
    return HERE / "runs" / "paper" / f"{design}_{n}"


def report(study: str) -> None:
    from matplotlib.figure import Figure

    designs, tables = STUDIES[study][0], []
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
    table.to_csv(HERE / "results" / f"{study}.csv", float_format="%.4g")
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
                design, n, options.replicates or replicates, seed=SEED, out=folder(design, n),
                workers=options.workers, device=options.device, progress=True,
            )  # fmt: skip
    report(options.study)


if __name__ == "__main__":
    main()
