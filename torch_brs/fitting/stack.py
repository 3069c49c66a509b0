"""Fit any question to data sets of one shape. Estimators and studies both come here."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import torch

from torch_brs._support import memory, progress
from torch_brs._support.notes import Note
from torch_brs.data.batch import stack, stack_on
from torch_brs.data.outcomes import about_outcome
from torch_brs.fitting import drawing, pipeline
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.checking import checked
from torch_brs.fitting.experiment import fit_experiments
from torch_brs.fitting.fit import Fit
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.recipe import for_a_batch
from torch_brs.fitting.recording import make_records, plain_records
from torch_brs.fitting.rounds import fit_in_rounds
from torch_brs.fitting.synthesis_fit import SynthesisFit
from torch_brs.learners.stages import Shared
from torch_brs.synthesis.driver import snapshot_count

#: By preset, about how much of a fit's time its learners take.
LEARNING_SHARE = {"default": 0.55, "neural": 0.9, "paper": 0.05, "quick": 0.4}


class Stack:
    """Data sets on a device. Their learners are fitted once, and may serve several recipes."""

    def __init__(
        self,
        analyses: Sequence[Analysis],
        device: torch.device,
        shared: Shared | None = None,
    ) -> None:
        self.recipe = analyses[0].recipe
        studies = [each.study for each in analyses]
        self.batch = stack(studies, [each.stream for each in analyses], device, self.recipe.repeats)
        self.shared = shared
        self.notes: list[Note] = []  #: of the learners
        # Not a cached property, whose lock in Python 3.11 would make all threads take turns.
        self._parts: list[pipeline.Part] | None = None

    def parts(self) -> list[pipeline.Part]:
        """There are several only if the data sets need different ones of a preset's learners."""
        if self._parts is None:
            self._parts = pipeline.learn_in_parts(self.batch, self.recipe, self.notes, self.shared)
        return self._parts

    def fit(
        self,
        analyses: Sequence[Analysis],
        *,
        in_full: bool = False,
        by_group: bool = False,
        points: Sequence[float] = (),
    ) -> list[Fit]:
        """The ``analyses`` are of these data sets and learners, and may have other settings.

        Each fit has its estimates and their checks. With ``by_group`` it can give those of groups.
        ``in_full`` is for one data set, whose fit can then also predict and describe its learners.
        The question's curve is drawn at each of the ``points``.
        """
        batch = self.batch
        recipe = for_a_batch([each.recipe for each in analyses], batch.y.device)
        if not recipe.synthesises:
            return fit_experiments(analyses, batch)
        if recipe.question.learns_in_rounds:
            records = fit_in_rounds(analyses, batch, in_full, points)
            return [Fit(*each) for each in map(Fit.parts, checked(records, analyses), analyses)]
        if not analyses[0].study.has_covariates:
            known = stack_on(batch.y.device, (each.propensity for each in analyses))
            records = plain_records(analyses, drawing.draw_unadjusted(batch, recipe, known))
            return [Fit(*each) for each in map(Fit.parts, checked(records, analyses), analyses)]
        with progress.stage(LEARNING_SHARE[recipe.preset]):
            self._parts = [
                part._replace(learned=pipeline.ready_for(recipe, part.batch, part.learned))
                for part in self.parts()
            ]
        fits: dict[int, Fit] = {}
        for part in self._parts:
            own = [analyses[number] for number in part.data_sets]
            fits |= zip(part.data_sets, self._synthesised(own, part, in_full, by_group))
        return [fits[number] for number in range(len(analyses))]

    def _synthesised(
        self, analyses: Sequence[Analysis], part: pipeline.Part, in_full: bool, by_group: bool
    ) -> list[Fit]:
        _, batch, learned = part
        recipe = for_a_batch([each.recipe for each in analyses], batch.y.device)
        snapshots = snapshot_count(batch.y.shape[1], recipe.settings.chains * recipe.repeats)
        with progress.stage(0.95 - LEARNING_SHARE[recipe.preset]):
            sampled = drawing.draw_effects(
                batch, recipe, learned, snapshots * (in_full or by_group)
            )
        with progress.stage(0.05, "Summarising"):
            records = make_records(analyses, learned, sampled, self.notes, in_full)
        parts = list(map(Fit.parts, records, analyses))
        if not in_full:
            return [Fit(*each) for each in parts]
        fields = {name: recorder.fields() for name, recorder in sampled.recorders.items()}
        sites = learned.points(sampled.batch.x, learned.outcome.mean)
        return [SynthesisFit(*parts[0], learned, fields, sites)]


def _check_memory(analysis: Analysis, device: torch.device, memory_gb: float | None) -> None:
    study = analysis.study
    needed = memory_needed(analysis.recipe, study.values.shape, device, study.family)
    needed *= 1 + 2 / 3 * len(study.columns)  # each adds two syntheses to the three
    memory.batch_size(needed, device, memory_gb)


def fit_outcomes(
    analyses: Sequence[Analysis], device: torch.device, memory_gb: float | None
) -> dict[str, Fit]:
    """The fit of each outcome of one table, by its name.

    All have the same stream, and so the same bootstrap weights, which makes their draws joint.
    """
    by_rows: dict[int, Shared] = defaultdict(dict)
    fits = {}
    for analysis in analyses:
        name = analysis.study.names["outcome"]
        with progress.stage(1 / len(analyses)), about_outcome(name, len(analyses) > 1):
            by_arm = not analysis.recipe.question.learns_in_rounds  # rounds see to their own
            if by_arm:
                _check_memory(analysis, device, memory_gb)
            if by_arm and analysis.recipe.synthesises and analysis.study.has_covariates:
                pipeline.compile_ahead(analysis.recipe, device)
            alone = Stack([analysis], device, by_rows[id(analysis.study.values)])
            (fits[name],) = alone.fit([analysis], in_full=True)
    return fits
