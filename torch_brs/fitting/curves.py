"""Data sets from their ``CurveQuestion``s to their records, with their regressions in step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_brs._support import progress
from torch_brs._support.streams import Stream
from torch_brs._support.threads import all_threads
from torch_brs._support.version import VERSION
from torch_brs.data.study import Study
from torch_brs.effects.curve_record import CurveRecord
from torch_brs.effects.curves import CurveQuestion, Predicted, Regression, Rows
from torch_brs.fitting.blending import Blended, Request, blend, recipe_of
from torch_brs.fitting.cases import Split
from torch_brs.fitting.recording import reading_of

#: In each chain. They are independent and cheap, and a band's ends need many.
DRAWS = 500
#: Of what is left to do, the share that the progress bar gives to a round of regressions.
ROUND_SHARE = 0.7
#: Where learners find next to nothing, the bias is taken to be no more than they have removed.
MOST_LEFT = 0.5


class Asked(NamedTuple):
    question: CurveQuestion
    study: Study
    columns: dict[str, np.ndarray]  #: as in ``Rows``
    shared: Mapping[str, Any] = {}


class _Fit:
    """One data set on its way."""

    def __init__(self, asked: Asked, options: Mapping[str, Any], stream: Stream) -> None:
        study = self.study = asked.study
        self.question = replace(asked.question, names=study.names)
        recipe = recipe_of(options, len(study.z), study.values.shape[1], study.effective_size)
        self.settings = {
            "preset": recipe.preset,
            "seed": stream.seed,
            "folds": recipe.folds,
            "repeats": recipe.repeats,
            "chains": recipe.settings.chains,
            "draws": options["draws"] or DRAWS,
            "clip": recipe.clip,
            "torch-brs": VERSION,
        }
        rows = Rows(
            asked.columns,
            dict(asked.shared),
            study.sampling,
            recipe.clip,
            bool(study.values.shape[1] or study.inputs),
            stream,
            recipe.settings.chains,
            options["draws"] or DRAWS,
        )
        strata = self.question.strata(rows)
        self.splits = [
            Split.of(study, strata, recipe.folds, stream.child("repeat", k))
            for k in range(recipe.repeats)
        ]
        self.allows_for_bias = options["debias"] is not False
        self.notes = list(study.notes)
        self.learners: dict[str, list[pd.DataFrame]] = defaultdict(list)
        #: By the option whose learners they had, the shares that the regressions have missed.
        self.missed: dict[str, list[float]] = defaultdict(list)
        self.learning = self.question.learn(rows, self.notes)
        self.rows: Rows | None = None
        self.wanted: dict[str, Regression] = {}
        self._advance(None)

    def _advance(self, predicted: Any) -> None:
        try:
            with all_threads(1):  # NumPy's threads would go on spinning, and slow torch's down
                self.wanted = self.learning.send(predicted)
        except StopIteration as end:
            self.rows = end.value
            self.wanted = {}

    def requests(self) -> list[Request]:
        return [Request(split, *named) for named in self.wanted.items() for split in self.splits]

    def receive(self, found: Sequence[Blended]) -> None:
        """What its ``requests`` gave. No repeat's prediction has seen the row, so they average."""
        predicted = {}
        for k, (name, regression) in enumerate(self.wanted.items()):
            repeats = found[k * len(self.splits) : (k + 1) * len(self.splits)]
            values, is_learned, missed = zip(*(each.predicted for each in repeats))
            predicted[name] = Predicted(np.mean(values, 0), any(is_learned))
            if any(is_learned) and not regression.refines:
                self.missed[regression.learners].append(float(np.mean(missed)))
            self.learners[regression.name or name] += [each.learners for each in repeats]
            self.notes += [note for each in repeats for note in each.notes]
        self._advance(predicted)

    def _bias_ratio(self) -> float:
        """Of the confounding, the product of the two nuisances' missed shares is left."""
        shares = [np.mean(self.missed[each] or 0) for each in ("outcome", "propensity")]
        left = min(float(np.prod(shares)), MOST_LEFT)
        return left / (1 - left)

    def record(self, device: torch.device) -> CurveRecord:
        assert self.rows is not None
        study = self.study
        table = pd.DataFrame(
            [
                (name, *row)
                for name, tables in self.learners.items()
                for each in tables
                for row in each.itertuples()
            ],
            columns=["synthesis", "learner", "loss", "weight"],
        )
        ratio = self._bias_ratio() if self.allows_for_bias else 0.0
        with all_threads(1):
            notes = self.notes + self.question.warnings(self.question.with_bias(self.rows, ratio))
        return CurveRecord(
            question=self.question,
            settings=self.settings | {"device": str(device), "bias ratio": ratio},
            arms=study.arms,
            notes=list(dict.fromkeys(notes)),
            covariates=study.frame,
            kept=study.kept.to_frame("kept"),
            reading=reading_of(study),
            origin=study.origin,
            learners=table.groupby(["synthesis", "learner"], sort=False).mean().astype(float),
            columns=self.rows.columns,
            shared=self.rows.shared,
            sampling=dict(vars(study.sampling)),
            has_inputs=study.inputs is not None and not study.inputs.is_only_text,
        )


def fit_curves(
    asked: Sequence[Asked],
    streams: Sequence[Stream],
    options: Mapping[str, Any],
    device: torch.device,
) -> list[CurveRecord]:
    """``options`` are ``BRSDR``'s."""
    fits = [_Fit(each, options, stream) for each, stream in zip(asked, streams)]
    left = 1.0
    while waiting := [fit for fit in fits if fit.rows is None]:
        requests = [fit.requests() for fit in waiting]
        with progress.stage(ROUND_SHARE * left):
            found = iter(blend([each for own in requests for each in own], options, device))
        left *= 1 - ROUND_SHARE
        for fit, own in zip(waiting, requests):
            fit.receive([next(found) for _ in own])
    return [fit.record(device) for fit in fits]
