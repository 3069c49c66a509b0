"""One self-contained HTML page: no scripts, and every picture inside it."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader
from markupsafe import Markup

from torch_brs.diagnostics.bias_verdict import bias_sentences
from torch_brs.diagnostics.convergence import convergence
from torch_brs.diagnostics.sensitivity import Confounder, sensitivities
from torch_brs.effects.contrasts import Contrast, ask_each
from torch_brs.effects.estimands import Undefined
from torch_brs.effects.record import Record
from torch_brs.report import tables, verdict
from torch_brs.targeting.choosing import Goal
from torch_brs.targeting.findings import Findings
from torch_brs.targeting.policy import Policy

#: A cell of several words, and not of figures.
SENTENCE = re.compile(r"<td>([^<]*[a-z]{2} [a-z]{2}[^<]*)</td>")

MOST_IMPORTANT = 8
#: Who benefits takes five more fits, so with more rows than this it must be asked for.
MOST_ROWS_FOR_WHO = 10_000
WHO_ON_REQUEST = (
    "With so many rows this takes longer than the fit, and was left out. To have it, give the "
    "report a policy: report(path, policy=est.policy()), or --depth 2 on the command line."
)


def table_html(table: pd.DataFrame) -> Markup:
    """pandas escapes the cells and the labels. Meanings come last, for a narrow screen."""
    flat = table.reset_index(allow_duplicates=True).rename_axis(columns=None)
    flat = flat.iloc[:, (flat.columns == "meaning").argsort(kind="stable")]
    formats = {"float_format": tables.format_number, "formatters": tables.formatters(flat)}
    text = flat.to_html(index=False, border=0, na_rep="–", escape=True, **formats)
    return Markup(SENTENCE.sub(r'<td class="words">\1</td>', text))


def _percent(share: float) -> str:
    return f"{share:+.1%}" if math.isfinite(share) else "no limit"


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, trim_blocks=True
    )
    environment.filters |= {"table": table_html, "number": tables.format_number}
    environment.filters["percent"] = _percent
    return environment.get_template(template).render(**values)


def as_source(figure: Any) -> str:
    """A picture that needs no file."""
    return f"data:image/png;base64,{base64.b64encode(figure._repr_png_()).decode()}"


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
            policy = findings.policy(Goal.checked(findings.record, 0.0, False, 2), None, [])
        section["policy"] = policy
    except ValueError as reason:
        section["reason"] = str(reason)
    return section | {"notes": findings.notes}


def sections_on_arms(findings: Findings, policy: Policy | bool) -> dict[str, Any]:
    """Those that only the arms' question has."""
    record = findings.record
    contrasts = ask_each(record.arms, record.family, "ate")
    who: dict[str, Any] | None = None
    if policy is True and len(record.z) > MOST_ROWS_FOR_WHO:
        who = {"reason": WHO_ON_REQUEST}
    elif policy:
        who = _who_benefits(findings, contrasts, policy)
    return {"who": who if record.adjusted_for.shape[1] else None}


def sections_on_confounding(record: Record, like: Any) -> dict[str, Any]:
    """Of the main estimand. ``like`` names a covariate that a confounder is compared with."""
    if like is None and (record.randomised or "known propensity" in record.columns):
        return {}
    contrasts = record.main_contrasts
    ratios = [each for each, _ in record.usual_effects() if each.estimand.sensitivity == "E-value"]
    try:
        table = sensitivities(record, contrasts, 0.95, Confounder(like=like))
    except Undefined:
        return {}
    return {
        "robustness": table.iloc[:, :2],
        "e_values": sensitivities(record, ratios, 0.95),
        "bounds": table.iloc[:, 2:],
        "like": like if like is None or isinstance(like, str) else " and ".join(like),
    }


def detail(findings: Findings, groups: pd.DataFrame | None, target: str, **sections: Any) -> Markup:
    """Of one outcome."""
    from torch_brs.report.plots import plot

    record = findings.record
    meanings = {each.name: each.estimand.meaning for each in record.usual_contrasts}
    contrasts = record.main_contrasts

    def picture(kind: str, covariate: str | None = None) -> str:
        shown = [each.of(target) for each in contrasts] if kind == "posterior" else contrasts
        return as_source(plot(findings, kind, shown, covariate))

    summary = tables.summary(record, 0.95, target)
    names = summary.index.get_level_values("estimand")
    summary.insert(0, "meaning", [meanings[name] for name in names])
    section = render(
        "detail.html",
        record=record,
        summary=summary.drop(columns=[] if record.parameters else ["rhat", "ess"], errors="ignore"),
        groups=groups,
        meaning=meanings[contrasts[0].name],
        bias_check=None if record.bias_checks is None else tables.bias_check(record),
        bias_verdict=bias_sentences(record),
        convergence=convergence(record) if record.parameters else None,
        picture=picture,
        **sections,
    )
    return Markup(section)


def page(records: Sequence[Record], target: str, opening: int | None, **parts: Any) -> str:
    """It opens with so many of each outcome's estimands, or with all."""

    def first_ones(record: Record) -> list[Contrast]:
        names = list(dict.fromkeys(each.name for each in record.usual_contrasts))[:opening]
        return [each.of(target) for each in record.usual_contrasts if each.name in names]

    effects = [[(each, own.effect(each)) for each in first_ones(own)] for own in records]
    answers = [verdict.answer(own, each) for own, some in zip(records, effects) for each, _ in some]
    together = None
    if len(answers) > 1 and opening == 1:
        together = tables.summaries(records, effects, 0.95, simultaneous=True)
        together = together.droplevel("estimand")[["mean", "lower", "upper"]]
    grave, minor = verdict.by_gravity(tables.notes_of(records))
    return render(
        "page.html",
        record=records[0],
        answers=answers,
        together=together,
        grave=grave,
        minor=minor,
        models_missing=any(each.means.observation is not None for each in records),
        **{"ratios": {}} | parts,
    )
