"""Write a table into the manual. As a hook of MkDocs, refuse a table that no study makes.

A table stands between ``<!-- name -->`` and ``<!-- end -->``, above a line that names its source.
"""

import re
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))
#: The tables of each study. ``make evidence`` runs all but the last two.
TABLES = {
    "outside": ("headline", "outside_errors", "outside_intervals", "lalonde", "conditional"),
    "on_families": ("families", "families_peers", "families_large"),
    "of_questions": ("questions", "questions_peers", "functional_gap", "sampling"),
    "randomised": ("experiments",),
    "cost": ("cost_study", "cost_size", "cost_other", "gpu_work"),
    "paper_study": ("sim1", "sim2", "sim3", "sim4"),
    "gpu_table": ("gpu_machine", "gpu_studies"),
}
CODE = "torch_brs", "brs_kernels", "experiments"
BLOCK = re.compile(r"<!-- (?!end)(\w+) -->\n(.*?)<!-- end -->", re.DOTALL)
#: A row of a table with a cell that is only a decimal number or a percentage.
FIGURE = re.compile(r"^\|.*\| -?(\d+\.\d+|\d+%)( ± \S+)? \|", re.MULTILINE)


def commit() -> str:
    """The last that changed any code."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments, "--", *CODE], cwd=ROOT, text=True)

    return git("log", "-1", "--format=%h").strip() + "-changed" * bool(git("status", "--short"))


def percent(columns: Iterable[str], table: pd.DataFrame) -> pd.DataFrame:
    shares = {name: table[name].map("{:.0%}".format, na_action="ignore") for name in columns}
    return table.assign(**shares)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)


def markdown(table: pd.DataFrame) -> str:
    flat = table.reset_index()
    rows = [flat.columns, ["---"] * flat.shape[1], *flat.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(_cell, row))} |\n" for row in rows)


def publish(name: str, table: pd.DataFrame, source: str) -> None:
    block = f"<!-- {name} -->\n\n{markdown(table)}\n*From {source}.*\n<!-- end -->"
    for page in PAGES:
        if f"<!-- {name} -->" in (text := page.read_text("utf-8")):
            page.write_text(BLOCK.sub(lambda m: block if m[1] == name else m[0], text), "utf-8")


def faults(text: str, is_evidence: bool) -> list[str]:
    """A page that ``is_evidence`` may have no table of figures but a study's."""
    found = []
    for name, table in BLOCK.findall(text):
        if not any(name in each for each in TABLES.values()):
            found.append(f"no study makes the table {name}")
        elif not re.search(r"^\*From commit \w+, ", table, re.M) and (table or "gpu_" not in name):
            found.append(f"the table {name} does not name the commit that it came from")
    if is_evidence and (row := FIGURE.search(BLOCK.sub("", text))):
        found.append(f"no study makes the table with the row {row[0]}")
    return found


def on_pre_build(config: Any) -> None:
    from mkdocs.exceptions import PluginError

    for page in PAGES:
        is_evidence = page.stem in ("README", "accuracy", "performance", "paper")
        if found := faults(page.read_text("utf-8"), is_evidence):
            raise PluginError(f"In {page.name}, {found[0]}. See experiments/pages.py.")
