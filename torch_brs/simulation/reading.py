"""Check a study's data sets: the first in full, and those that are like it together."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from torch_brs.data.plain import Pattern, Table, read_like
from torch_brs.data.study import Study
from torch_brs.simulation.job import Job, reading_of, study_of
from torch_brs.simulation.sample import Sample

#: So many replicates are tried for one that can be read.
TRIES = 3


class First(NamedTuple):
    sample: Sample
    studies: dict[Hashable, Study]  #: by ``reading_of`` each method's options


def _by_reading(job: Job) -> dict[Hashable, dict[str, Any]]:
    """The options of one method for each way in which the data are read."""
    return {reading_of(each): each for each in job.options_with_learners}


def first_data_set(job: Job) -> First | None:
    by_reading = _by_reading(job)
    for replicate in range(TRIES if by_reading else 0):
        with suppress(Exception):  # the replicate's own run records the cause
            sample = job.draw(replicate)
            return First(sample, {key: study_of(sample, each) for key, each in by_reading.items()})
    return None


def _table(sample: Sample) -> Table | None:
    is_by_arm = any(isinstance(each, Mapping) for each in sample._truths.values())
    return None if sample.arguments or is_by_arm else Table(sample.X, sample.y, sample.treatment)


def with_patterns(job: Job, first: First | None) -> Job:
    """A design that is told its replicate may read files, each of which needs its own review."""
    if first is None or job.design.takes_replicate or (table := _table(first.sample)) is None:
        return job
    patterns = {key: Pattern.of(table, study) for key, study in first.studies.items()}
    return replace(job, patterns={key: each for key, each in patterns.items() if each})


def plain_studies(
    job: Job, options: Mapping[str, Any], samples: dict[int, Sample]
) -> dict[int, Study]:
    """Of those ``samples`` that need no further check."""
    key = reading_of(options)
    if key in job.read_ahead or key not in job.patterns:
        return job.read_ahead.get(key, {})
    tables = {k: table for k, each in samples.items() if (table := _table(each))}
    return read_like(job.patterns[key], tables)


def with_studies(job: Job, samples: dict[int, Sample]) -> Job:
    """One that cannot be read is left out, and fails when its method runs."""
    found: dict[Hashable, dict[int, Study]] = {}
    for key, options in _by_reading(job).items():
        studies = found[key] = plain_studies(job, options, samples)
        for replicate in samples.keys() - studies.keys():
            with suppress(Exception):
                studies[replicate] = study_of(samples[replicate], options)
    return replace(job, read_ahead=found)
