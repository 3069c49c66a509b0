"""Turn the files of a full check into the manual's tables.

    torch-brs check --full --out FOLDER
    python experiments/gpu_table.py FOLDER

A rehearsal's tables are only printed, and so are those of a check that has failed.
"""

import argparse
from pathlib import Path

import pandas as pd

import pages
from torch_brs.full_check.driver import table_of
from torch_brs.full_check.journal import Journal
from torch_brs.full_check.stages import STAGES

COLUMNS = {
    "replicates": "replicates",
    "replicates_a_second": "a second",
    "host_share": "host's share",
    "peak_gb": "peak GB",
    "estimated_gb": "estimated GB",
    "coverage": "coverage",
    "rmse": "RMSE",
    "rms_gap": "gap to the CPU, in SDs",
}


def studies(journal: Journal) -> pd.DataFrame:
    rows = {}
    for name in journal.read().get("study", {}):
        if "replicates" in (own := journal.figures("study", name)):
            beside = journal.figures("profile", name) | journal.figures("cpu", f"against {name}")
            rows[f"Simulation 1, {name}"] = beside | own
    if on_cpu := journal.figures("cpu", "all cores"):
        rows[f"Simulation 1, {on_cpu['cores']} CPU cores"] = on_cpu
    if plasmode := journal.figures("plasmode", "birth weights"):
        rows["Plasmode of birth weights"] = plasmode
    table = pd.DataFrame.from_dict(rows, "index").reindex(columns=list(COLUMNS))
    return table.rename(columns=COLUMNS).rename_axis("default study")


def machine(journal: Journal) -> pd.DataFrame:
    lines = journal.read().get("machine", {})
    details = {name: line["detail"] for name, line in lines.items() if line["detail"]}
    return pd.Series(details, name="was").rename_axis("its").to_frame()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    journal = Journal(parser.parse_args().folder)
    if journal.holds_a_rehearsal() is None:
        parser.error(f"{journal.folder} holds no results. Run torch-brs check --full first.")
    table = studies(journal)
    shown = pages.percent(["host's share", "coverage"], table)
    print(pages.markdown(machine(journal)), pages.markdown(shown), sep="\n")
    is_whole = journal.read().keys() == STAGES.keys()
    if journal.holds_a_rehearsal():
        print("This is a rehearsal, so the manual is left as it is.")
    elif not is_whole or (table_of(journal)["status"] == "failed").any():
        print("A stage has failed or is missing, so the manual is left as it is.")
    else:
        source = f"commit {pages.commit()}, by the full check"
        pages.publish("gpu_machine", machine(journal), source)
        pages.publish("gpu_studies", shown, source)


if __name__ == "__main__":
    main()
