"""Whether a folder's rows came from this design and these methods, judged by running them again."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_brs._support import faults
from torch_brs._support.checks import listing, warn_of
from torch_brs._support.devices import CPU
from torch_brs.simulation.checksums import checksums, differing_parts
from torch_brs.simulation.design_checks import STRAY_RANDOMNESS
from torch_brs.simulation.job import Job
from torch_brs.simulation.sample import USUAL_ESTIMAND, Sample
from torch_brs.simulation.store import Row, is_a_fault
from torch_brs.simulation.worker import run_batch

#: So many of the stored replicates, spread from the first to the last, are drawn again.
REDRAWN = 8
#: A method is run again on as many, or on two if it took more than so many seconds for each.
QUICK_SECONDS = 0.5
#: Its answers may differ by this share of their size, as between processors.
TOLERANCE = 1e-5
#: An estimator's differ more between devices, and count as changed beyond so many standard errors.
ESTIMATOR_TOLERANCE = 0.5
ANSWER = "estimate", "lower", "upper"


def _spread(numbers: list[int], count: int) -> list[int]:
    places = np.linspace(0, len(numbers) - 1, min(count, len(numbers))).round().astype(int)
    return [numbers[place] for place in np.unique(places)]


def _chosen(rows: list[Row]) -> Iterator[tuple[int, list[Row]]]:
    by_replicate = defaultdict(list)
    for row in rows:
        if "truth" in row:  # otherwise the design failed
            by_replicate[row["replicate"]].append(row)
    numbers = sorted({row["replicate"] for row in rows if "checksums" in row} or by_replicate)
    return ((number, by_replicate[number]) for number in _spread(numbers, REDRAWN))


def _changed_parts(stored: list[Row], sample: Sample) -> list[str]:
    """Releases before 0.3.0 stored only the truth."""
    if sums := [row["checksums"] for row in stored if "checksums" in row]:
        drawn = checksums(sample)
        return list(dict.fromkeys(part for each in sums for part in differing_parts(each, drawn)))
    truth = sample._truths.get(USUAL_ESTIMAND, np.nan)
    truths = list(truth.values()) if isinstance(truth, Mapping) else [truth]
    return [] if all(np.isclose(row["truth"], truths).any() for row in stored) else ["truth"]


def _changes_in_data(job: Job, remote: bool, rows: list[Row]) -> list[str] | None:
    """How the design's data differ from those behind the stored ``rows``.

    ``None`` says that no difference was found, and yet there could be one.
    """
    for replicate, stored in _chosen(rows):
        try:
            sample = job.draw(replicate)
        except Exception as error:
            faults.raise_if_of_the_machine(error)
            if remote:  # it may read what only the workers have
                return None
            return [f"replicate {replicate} can no longer be drawn ({faults.describe(error)})"]
        if not (parts := _changed_parts(stored, sample)):
            continue
        if not differing_parts(checksums(sample), checksums(job.draw(replicate))):
            return [f"the design now gives replicate {replicate} another {listing(parts)}"]
        warn_of([STRAY_RANDOMNESS])
        return None
    return [] if any("checksums" in row for row in rows) else None


def _answers(job: Job, replicates: list[int]) -> dict[tuple[Any, ...], Row]:
    rows = (row for replicate in replicates for row in run_batch(job, [replicate], CPU)[0])
    return {_key(row): row for row in rows}


def _key(row: Row) -> tuple[Any, ...]:
    return row["replicate"], row.get("estimand"), row.get("arm")


def _has_answer(row: Row) -> bool:
    return row.get("estimate") is not None


def _are_alike(stored: Row, again: Row, standard_errors: float) -> bool:
    if not (_has_answer(stored) and _has_answer(again)):
        return _has_answer(stored) == _has_answer(again)
    then, now = (np.array([row.get(key) for key in ANSWER], float) for row in (stored, again))
    size = np.abs(then[np.isfinite(then)]).max()
    slack = TOLERANCE * size + standard_errors * stored.get("standard_error", 0)
    return bool(np.allclose(now, then, 0, slack, equal_nan=True))


@dataclass(frozen=True)
class Rerunning:
    """The ``Judge`` of a study's folder."""

    job: Job
    remote: bool

    def design(self, rows: list[Row]) -> list[str] | None:
        return _changes_in_data(self.job, self.remote, rows)

    def _changed(self, name: str, rows: list[Row], standard_errors: float) -> list[int] | None:
        """The replicates whose answers have changed, or ``None`` if that cannot be told."""
        results = (row for row in rows if "truth" in row and not is_a_fault(row))
        own = [row for row in results if row["method"] == name]
        if not (numbers := sorted({row["replicate"] for row in own})):
            return None
        is_quick = np.mean([row.get("processor_seconds", np.inf) for row in own]) < QUICK_SECONDS
        chosen = _spread(numbers, REDRAWN if is_quick and not standard_errors else 2)
        own = [row for row in own if row["replicate"] in chosen]
        job = replace(self.job, methods={name: self.job.methods[name]})
        job = replace(job, estimands=tuple(dict.fromkeys(row["estimand"] for row in own)))
        again = _answers(job, chosen)
        if any("truth" not in row or (self.remote and "error" in row) for row in again.values()):
            return None  # it may need what only the workers have
        unlike = [k for k in own if not _are_alike(k, again.get(_key(k), {}), standard_errors)]
        if unlike and all(row.get("error") for row in unlike):
            return None  # a failure may have had a passing cause, such as a locked file
        changed = [row["replicate"] for row in unlike]
        if changed and not all(
            _are_alike(again[key], row, standard_errors)
            for key, row in _answers(job, changed[:1]).items()
        ):
            warn_of(
                [
                    f"The method {name!r} gives other answers each time that it is called, so a "
                    f"change in it could go unnoticed. Have it take rng, and draw from that."
                ]
            )
            return None
        return changed

    def method(self, name: str, rows: list[Row]) -> list[str] | None:
        """A function is judged by its answers alone, and an estimator by its settings."""
        if self.job.kind(name) in ("function", "batched"):
            changed = self._changed(name, rows, 0.0)
            return (
                None
                if changed is None
                else [
                    f"the method {name!r} now answers replicate {k} otherwise" for k in changed[:1]
                ]
            )
        if self.job.runs_other_code(name) and self._changed(name, rows, ESTIMATOR_TOLERANCE):
            warn_of(
                [
                    f"The method {name!r} no longer gives its stored answers, so the summary may "
                    "mix two versions of it. If you changed its learners' code, "
                    f"pass rerun={name!r}."
                ]
            )
        return None
