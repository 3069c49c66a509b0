"""One self-contained HTML page: no scripts, and every picture inside it."""

from __future__ import annotations

import base64
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader
from markupsafe import Markup

from torch_brs.diagnostics.bias_verdict import bias_sentences
from torch_brs.diagnostics.convergence import convergence
from torch_brs.diagnostics.overlap import overlap
from torch_brs.diagnostics.sensitivity import sensitivities
from torch_brs.effects.contrasts import Contrast, ask_each
from torch_brs.effects.question import Question
from torch_brs.effects.record import Record
from torch_brs.report import tables
from torch_brs.report.tables import headline
from torch_brs.targeting.choosing import Goal
from torch_brs.targeting.findings import Findings
from torch_brs.targeting.policy import Policy

MOST_IMPORTANT = 8


def table_html(table: pd.DataFrame) -> Markup:
    """pandas escapes the cells and the labels."""
    flat = table.reset_index(allow_duplicates=True).rename_axis(columns=None)
    formats = {"float_format": tables.format_number, "formatters": tables.formatters(flat)}
    return Markup(flat.to_html(index=False, border=0, na_rep="–", escape=True, **formats))


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, trim_blocks=True
    )
    environment.filters |= {"table": table_html, "number": tables.format_number}
    return environment.get_template(template).render(**values)


def as_source(figure: Any) -> str:
    """A picture that needs no file."""
    return f"data:image/png;base64,{base64.b64encode(figure._repr_png_()).decode()}"


def brief_html(record: Record) -> str:
    """What a notebook shows."""
    notes = Markup("").join(Markup("<li>{}</li>").format(note) for note in record.notes)
    summary = table_html(tables.summary(record, 0.95))
    sentences = bias_sentences(record) + tables.adjustment(record)
    parts = headline(record), summary, " ".join(sentences), notes
    return str(Markup("<p><b>{}</b></p>{}<p>{}</p><ul>{}</ul>").format(*parts))


def _who_benefits(
    findings: Findings, contrasts: list[Contrast], policy: Policy | bool
) -> dict[str, Any]:
    """As much of that section as the result allows, and the ``reason`` if that is not all."""
    section: dict[str, Any] = {}
    try:
        section["heterogeneity"] = findings.heterogeneity(contrasts, 0.95)
        importance = findings.importance(contrasts).head(MOST_IMPORTANT)
        one_arm = len(contrasts) == 1
        section["importance"] = (
            importance.set_axis(["importance"], axis=1) if one_arm else importance
        )
        if not isinstance(policy, Policy):
            policy = findings.policy(Goal.checked(findings.record.arms, 0.0, False, 2), None, [])
        section["policy"] = policy
    except ValueError as reason:
        section["reason"] = str(reason)
    return section | {"notes": findings.notes}


def _sections_on_arms(findings: Findings, policy: Policy | bool) -> dict[str, Any]:
    """Those that only the arms' question has."""
    record = findings.record
    contrasts = ask_each(record.arms, record.family, "ate")
    ratios = [each for each, _ in record.usual_effects() if each.estimand.sensitivity == "E-value"]
    return {
        "who": _who_benefits(findings, contrasts, policy) if policy else None,
        "bias_check": None if record.bias_checks is None else tables.bias_check(record),
        "bias_verdict": bias_sentences(record),
        "robustness": sensitivities(record, contrasts, 0.95),
        "e_values": sensitivities(record, ratios, 0.95),
    }


def page(
    findings: Findings,
    groups: pd.DataFrame | None,
    target: str,
    policy: Policy | bool,
    own_tables: dict[str, pd.DataFrame] | None = None,
) -> str:
    from torch_brs.report.plots import plot

    record = findings.record
    meanings = {each.name: each.estimand.meaning for each in record.usual_contrasts}
    main = next(iter(meanings))
    contrasts = [each for each in record.usual_contrasts if each.name == main]
    asked = [contrast.of(target) for contrast in contrasts]

    def picture(kind: str, covariate: str | None = None) -> str:
        shown = asked if kind == "posterior" else contrasts
        return as_source(plot(findings, kind, shown, covariate))

    summary = tables.summary(record, 0.95, target)
    names = summary.index.get_level_values("estimand")
    summary.insert(0, "meaning", [meanings[name] for name in names])
    return render(
        "page.html",
        record=record,
        headline=headline(record, target),
        answers=[(contrast.which_arms, record.effect(contrast).row()) for contrast in asked],
        adjustment=tables.adjustment(record, None),
        summary=summary,
        groups=groups,
        meaning=meanings[main],
        assumptions=(record.question or Question).assumptions,
        own_tables=own_tables or {},
        overlap=overlap(record, contrasts),
        convergence=convergence(record),
        picture=picture,
        **(_sections_on_arms(findings, policy) if record.question is None else {}),
    )
