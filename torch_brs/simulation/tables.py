"""A study's summary as a table for a paper, in which the user's names stay text."""

from __future__ import annotations

import math
import re

import pandas as pd

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "…": r"\ldots{}",
    **{each: f"\\{each}" for each in "&%$#_{}"},
    **{each: f"{{{each}}}" for each in "[]*"},  # after a line's end they would be its options
}


def with_error(value: float, error: float) -> str:
    """To the decimal place of the error's second digit."""
    if math.isnan(value):
        return ""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.3g}"
    places = min(12, max(0, 1 - math.floor(math.log10(error))))
    return f"{value:z.{places}f} ({error:.{places}f})"


def printed(summary: pd.DataFrame) -> pd.DataFrame:
    """Text, with each measure and its Monte Carlo error in one column."""
    shown = {"replicates": summary["replicates"].astype(str)}
    if summary["failed"].any():
        shown["failed"] = summary["failed"].astype(str)
    for name in summary.columns[2::2]:
        texts = list(map(with_error, summary[name], summary[f"{name}_se"]))
        shown[name.replace("_", " ")] = pd.Series(texts, summary.index)
    return pd.DataFrame(shown)


def _lines(table: pd.DataFrame) -> list[list[str]]:
    flat = table.reset_index(allow_duplicates=True)
    rows = [flat.columns, *flat.itertuples(index=False, name=None)]
    texts = [["" if pd.isna(cell) else str(cell) for cell in row] for row in rows]
    return [[re.sub(r"[\s\x00-\x1f\x7f]+", " ", cell) for cell in row] for row in texts]


def latex(table: pd.DataFrame) -> str:
    keys = table.index.nlevels

    def line(cells: list[str]) -> str:
        escaped = [cell.translate(str.maketrans(_LATEX)) for cell in cells]
        numbers = [re.sub(r"^-", "$-$", cell) for cell in escaped[keys:]]
        return " & ".join(escaped[:keys] + numbers) + r" \\"

    heading, *body = map(line, _lines(table))
    begin = rf"\begin{{tabular}}{{{'l' * keys}{'r' * table.shape[1]}}}"
    return "\n".join([begin, r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def markdown(table: pd.DataFrame) -> str:
    def escaped(cell: str) -> str:
        plain = re.sub(r"([\\`*_\[\]|~$])", r"\\\1", cell)
        return plain.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    heading, *body = ([escaped(cell) for cell in row] for row in _lines(table))
    rule = ["---"] * table.index.nlevels + ["---:"] * table.shape[1]
    return "".join(f"| {' | '.join(row)} |\n" for row in (heading, rule, *body))
