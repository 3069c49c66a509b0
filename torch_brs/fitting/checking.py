"""The checks that every fit gets. One that fails is reported, and costs no fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np

from torch_brs._support import faults
from torch_brs._support.notes import CAUTION, Note, as_notes
from torch_brs._support.threads import all_threads
from torch_brs.diagnostics import convergence
from torch_brs.diagnostics.bias_verdict import bias_warnings
from torch_brs.diagnostics.overlap import overlap_warnings, rarely_observed
from torch_brs.diagnostics.randomisation import contradictions
from torch_brs.diagnostics.remaining_bias import Represented, bias_checks
from torch_brs.effects.estimands import Population, Undefined
from torch_brs.effects.record import Record
from torch_brs.fitting.analysis import Analysis

Checks = dict[str, Callable[[], list[Note]]]
#: The codes of the notes that depend on which populations were drawn.
ABOUT_THE_DRAWS = ("chains_disagree", "few_draws", "extreme_draws", "undefined_ratio")


def _failed(check: str, error: Exception) -> Note:
    return Note(
        "check_failed",
        CAUTION,
        f"The check of {check} failed ({type(error).__name__}: {error}). The estimates are not "
        "affected, but that check is still to be made.",
    )


def _notes_of(checks: Checks) -> list[Note]:
    notes: list[Note] = []
    for name, check in checks.items():
        try:
            notes += check()
        except Exception as error:
            notes.append(_failed(name, error))
    return notes


def _undefined_ratios(record: Record) -> list[Note]:
    reasons = []
    for contrast in record.drawn_contrasts:
        try:
            record.effect(contrast)
        except Undefined as reason:
            if not contrast.estimand.relative:
                reasons.append(Note("undefined_ratio", CAUTION, str(reason)))
    return reasons


def _of_the_draws(record: Record) -> Checks:
    """Those of a posterior without a synthesis by arm are independent."""
    draws = convergence.linear_draws(record)
    checks: Checks = {"ratios": lambda: _undefined_ratios(record)}
    if not record.has_nuisances_by_arm:
        return checks
    checks = {"extreme draws": lambda: convergence.wild_draw_warnings(draws)} | checks
    if "warmup" not in record.settings or not record.has_covariates:
        return checks
    return {"convergence": lambda: convergence.convergence_warnings(draws)} | checks


def notes_within(record: Record, populations: Sequence[Population]) -> list[Note]:
    """The notes of a synthesis, had it drawn only these populations' means."""
    draws = {each.name: record.draws[each.name] for each in populations}
    found = record.notes
    if draws.keys() != record.draws.keys():
        others = [note for note in found if note.code not in ABOUT_THE_DRAWS]
        found = _notes_of(_of_the_draws(replace(record, draws=draws))) + others
    return sorted(found, key=lambda note: note.code in ABOUT_THE_DRAWS)


def _of_the_estimates(record: Record) -> list[Note]:
    effects = {contrast.name: effect for contrast, effect in record.usual_effects()}
    return as_notes(record.question.warnings(effects), CAUTION)


def _known_propensity(record: Record, analysis: Analysis) -> np.ndarray | None:
    return record.propensity if analysis.recipe.known_propensity else analysis.propensity


def _with_bias_checks(
    records: Sequence[Record], represented: Sequence[Represented | None]
) -> list[Record]:
    """If they fail together, each is checked alone."""
    try:
        tables = bias_checks(records, represented or repeat(None))
    except Exception as error:
        if not faults.lacks_memory(faults.describe(error)):
            faults.raise_if_of_the_machine(error)
        if len(records) > 1:
            alone = (([each], represented[k : k + 1]) for k, each in enumerate(records))
            return [record for each in alone for record in _with_bias_checks(*each)]
        records[0].notes.append(_failed("bias", error))
        return list(records)
    return [replace(record, bias_checks=table) for record, table in zip(records, tables)]


def _checked(record: Record, analysis: Analysis) -> Record:
    study, recipe = analysis.study, analysis.recipe
    known = _known_propensity(record, analysis)
    checks: Checks = {}
    if not record.has_nuisances_by_arm:
        checks["the data"] = lambda: record.question.checks(record.data(), record.draws)
    elif recipe.synthesises and study.has_covariates:
        checks["overlap"] = lambda: overlap_warnings(record, study)
    else:  # no design has to be learned
        checks["overlap"] = lambda: rarely_observed(record)
    checks |= _of_the_draws(record)
    checks["bias"] = lambda: bias_warnings(record)
    if record.question.meanings:
        checks["the estimates"] = lambda: _of_the_estimates(record)
    if record.question.meanings and record.has_nuisances_by_arm:
        checks["the assumptions"] = lambda: record.question.contradictions(
            record.data_by_arm(), record.fitted("means"), record.features
        )
    if known is not None:
        checks["the known propensity"] = lambda: contradictions(study, known)
    record.notes.extend(_notes_of(checks))
    return record


def checked(
    records: Sequence[Record],
    analyses: Sequence[Analysis],
    represented: Sequence[Represented | None] = (),
) -> list[Record]:
    """With their checks of the bias that is left, and with the notes of all the checks."""
    if _known_propensity(records[0], analyses[0]) is None:
        records = _with_bias_checks(records, represented)
    with all_threads(1):  # NumPy's threads would go on spinning, and slow torch's down
        return list(map(_checked, records, analyses))
