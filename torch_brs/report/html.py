"""One self-contained HTML page: no scripts, and every picture inside it."""

from __future__ import annotations

import base64
from importlib.resources import files

import pandas as pd
from jinja2 import Environment
from markupsafe import Markup

from torch_brs.diagnostics.convergence import convergence
from torch_brs.diagnostics.overlap import overlap
from torch_brs.diagnostics.sensitivity import sensitivity
from torch_brs.effects.effect import MEANINGS
from torch_brs.effects.record import Record
from torch_brs.report import tables


def headline(record: Record) -> str:
    names = record.names
    treated = record.people[record.z == 1].sum()
    size = f"{len(record.z):,} rows"
    if record.count is not None:
        size = f"{record.count.sum():,} people in {size}"
    if record.cluster is not None:
        size += f" in {record.cluster.max() + 1:,} clusters"
    return (
        f"Effect of {names['treatment']} ({names['treated']} against {names['control']}) on "
        f"{names['outcome']}: {size}, {treated:,} treated"
    )


def table_html(table: pd.DataFrame) -> Markup:
    """pandas escapes the cells and the labels."""
    flat = table.reset_index(allow_duplicates=True)
    formats = {"float_format": tables.format_number, "formatters": tables.formatters(flat)}
    return Markup(flat.to_html(index=False, border=0, na_rep="–", escape=True, **formats))


def brief_html(record: Record) -> str:
    """What a notebook shows."""
    notes = Markup("").join(Markup("<li>{}</li>").format(note) for note in record.notes)
    summary = table_html(tables.summary(record, 0.95))
    return str(Markup("<p><b>{}</b></p>{}<ul>{}</ul>").format(headline(record), summary, notes))


def page(record: Record, groups: pd.DataFrame | None) -> str:
    from torch_brs.report.plots import plot

    def picture(kind: str) -> str:
        return "data:image/png;base64," + base64.b64encode(plot(record, kind)._repr_png_()).decode()

    environment = Environment(autoescape=True, trim_blocks=True)
    environment.filters |= {"table": table_html, "number": tables.format_number}
    summary = tables.summary(record, 0.95)
    summary.insert(0, "meaning", [MEANINGS[name] for name in summary.index])
    return environment.from_string((files(__package__) / "page.html").read_text("utf-8")).render(
        record=record,
        headline=headline(record),
        summary=summary,
        ate=summary.loc["ate"],
        groups=groups,
        overlap=overlap(record, "ate"),
        robustness=sensitivity(record, "ate", 0.95),
        e_value=sensitivity(record, "risk_ratio", 0.95) if "risk_ratio" in summary.index else None,
        convergence=convergence(record),
        picture=picture,
    )
