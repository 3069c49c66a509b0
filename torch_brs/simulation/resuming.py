"""Whether a folder's replicates came from this design, judged by the data that it makes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from torch_brs._support import faults
from torch_brs._support.checks import listing, warn_of
from torch_brs.simulation.checksums import checksums, differing_parts
from torch_brs.simulation.job import Job
from torch_brs.simulation.sample import USUAL_ESTIMAND, Sample
from torch_brs.simulation.store import Row

#: So many of the stored replicates, spread from the first to the last, are drawn again.
REDRAWN = 8


def _chosen(rows: list[Row]) -> Iterator[tuple[int, list[Row]]]:
    by_replicate = defaultdict(list)
    for row in rows:
        if "truth" in row:  # otherwise the design failed
            by_replicate[row["replicate"]].append(row)
    numbers = sorted({row["replicate"] for row in rows if "checksums" in row} or by_replicate)
    for place in np.unique(np.linspace(0, len(numbers) - 1, min(REDRAWN, len(numbers))).round()):
        yield numbers[int(place)], by_replicate[numbers[int(place)]]


def _changed_parts(stored: list[Row], sample: Sample) -> list[str]:
    """Releases before 0.3.0 stored only the truth."""
    if sums := [row["checksums"] for row in stored if "checksums" in row]:
        drawn = checksums(sample)
        return list(dict.fromkeys(part for each in sums for part in differing_parts(each, drawn)))
    truth = sample._truths.get(USUAL_ESTIMAND, np.nan)
    truths = list(truth.values()) if isinstance(truth, Mapping) else [truth]
    return [] if all(np.isclose(row["truth"], truths).any() for row in stored) else ["truth"]


def changes_in_data(job: Job, remote: bool, rows: list[Row]) -> list[str] | None:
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
        message = (
            "The design gives other data each time that it is called, so a change in it could go "
            "unnoticed. Take all its randomness from the generator that it is given."
        )
        warn_of([message])
        return None
    return [] if any("checksums" in row for row in rows) else None
