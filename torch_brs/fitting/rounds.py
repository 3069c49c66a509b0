"""Answer a question's rounds of regressions on a batch of data sets.

Each regression gets its own fine fields, with its features in the place of the treatment. A
continuous outcome's also gains the mean residual of the 4 nearest rows, unshrunk: along each of
its fields that is not flat, along any support that the search suspects, and, if it has no field,
along the treatment's first.
"""

from __future__ import annotations

from collections import ChainMap, defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.constants import BIAS_PRIOR_SD, FEWEST_CASES, FEWEST_OTHERS
from torch_brs._support.notes import Note, severity_of_losing
from torch_brs._support.tensors import on_the_host_in
from torch_brs.data.batch import Batch
from torch_brs.effects.data import Data
from torch_brs.effects.question import Predicted, Question, Regression, Riesz
from torch_brs.effects.record import Record
from torch_brs.effects.statistics import Adjusted, Held, constant, run_rounds
from torch_brs.fitting.analysis import Analysis, data_of
from torch_brs.fitting.blending import Blended, Described, blend
from torch_brs.fitting.cases import Cases, Splits
from torch_brs.fitting.recording import of_the_study
from torch_brs.learners import riesz

#: Of what is left to do, the share that the progress bar gives to a round of regressions.
ROUND_SHARE = 0.7


class _Descriptions:
    """What one data set's record says of the learners. Regressions of one title are averaged."""

    def __init__(self) -> None:
        self.losses: dict[tuple[str, str], list[float]] = defaultdict(list)
        #: By title and learner, the sums of the weight's first two moments, (moment, row).
        self.sums: dict[tuple[str, str], Any] = defaultdict(float)
        self.curves: dict[str, pd.DataFrame] = {}  #: of each title's first regression

    def add(self, title: str, described: Described) -> None:
        mean, variance = described.weights.double().numpy()
        for field, (learner, loss) in enumerate(described.losses.items(), 1):
            self.losses[title, learner].append(loss)
            moments = mean[:, field], mean[:, field] ** 2 + variance[:, field]
            self.sums[title, learner] += np.stack(moments)
        if described.curves is not None:
            self.curves.setdefault(title, described.curves)

    def fields(self, titles: list[str]) -> dict[str, Any]:
        """Those of a ``Record``. The intercept's weight is not kept."""
        keys = sorted(self.losses, key=lambda key: titles.index(key[0]))
        moments = {key: self.sums[key] / len(self.losses[key]) for key in keys}
        rows = [(*key, np.mean(self.losses[key]), moments[key][0].mean()) for key in keys]
        table = pd.DataFrame(rows, columns=["synthesis", "learner", "loss", "weight"])
        weights, sds = {}, {}
        for title, own in groupby(keys, lambda key: key[0]):
            by_field = np.stack([moments[key] for key in own], -1)
            mean, square = np.pad(by_field, [(0, 0), (0, 0), (1, 0)], constant_values=np.nan)
            weights[title] = mean.astype(np.float32)
            sds[title] = np.sqrt((square - mean**2).clip(0)).astype(np.float32)
        return {
            "learners": table.set_index(["synthesis", "learner"]).astype(float),
            "weights": weights,
            "weight_sds": sds,
            "curves": pd.concat(self.curves.values(), ignore_index=True) if self.curves else None,
        }


class Rounds:
    """Each split of a data set predicts every row without it, so their predictions are averaged."""

    def __init__(self, splits: Splits, options: Mapping[str, Any], in_full: bool) -> None:
        self.splits = splits
        self.options = options
        self.in_full = in_full
        self.repeats = splits.batch.repeats
        self.weight = splits.batch.weight[:: self.repeats]
        self.has_covariates = splits.studies[0].has_covariates
        self.left = 1.0  #: of the progress bar
        self.notes: list[list[Note]] = [[] for _ in self.weight]
        self.has_learned = torch.zeros_like(self.weight[:, 0], dtype=torch.bool)  #: anything
        self.descriptions = _Descriptions()
        self.titles: list[str] = []  #: in the order in which they were asked for
        #: By title, whether each regression was learned, (data set,).
        self.is_learned: dict[str, list[Tensor]] = defaultdict(list)
        #: Of the corrected regressions: the relative error, and whether each was learned.
        self.errors: list[tuple[Tensor, Tensor]] = []
        #: By name, what was asked for, and its predictions without the extrapolation.
        self.uncorrected: dict[str, tuple[Regression, Predicted]] = {}
        self.residuals: dict[str, Tensor] = {}  #: of the outcome learners' regressions
        self.representers: dict[str, Predicted] = {}

    def _over_repeats(self, by_split: Tensor) -> Tensor:
        return by_split.unflatten(0, (-1, self.repeats)).mean(1)

    def _gathered(
        self, name: str, regression: Regression, parts: list[tuple[Blended, slice]]
    ) -> Predicted:
        """A split that had too little to learn from predicts the response's mean."""
        predicted = plain = constant(regression, self.weight)
        if parts:
            values = torch.stack([plain.values] * 2, 1).repeat_interleave(self.repeats, 0)
            residual = torch.zeros_like(self.splits.batch.y)
            error, is_learned = values.new_zeros(2, len(values))
            for blended, own in parts:
                splits = self.splits.fold.new_tensor([each.split for each in blended.members[own]])
                values[splits] = blended.values[own].view(-1, *values.shape[1:])
                residual[splits] = blended.residual[own]
                error[splits] = blended.relative_error[own]
                is_learned[splits] = 1.0
            is_learned = self._over_repeats(is_learned) > 0
            predicted, plain = (
                Predicted(k, is_learned) for k in self._over_repeats(values).unbind(1)
            )
            self.has_learned |= is_learned
            if regression.learners == "outcome":
                self.errors.append((self._over_repeats(error), is_learned))
            if regression.learners == "outcome" and regression.row is None:
                self.residuals[name] = self._over_repeats(residual)
        is_due = self.has_covariates or not regression.needs_covariates
        if is_due and not (regression.refines or regression.may_be_constant):
            self.is_learned[regression.title or name].append(predicted.is_learned)
        self.uncorrected[name] = regression, plain
        return predicted

    def _representer(self, wanted: Riesz) -> Predicted:
        batch = self.splits.batch
        by_split = (each.repeat_interleave(self.repeats, 0) for each in wanted)
        coefficient, terms, mask = by_split
        rows = riesz.Rows(terms, coefficient, batch.x.values, batch.weight, mask, self.splits.fold)
        values = riesz.out_of_fold(rows, self.splits.folds, self.splits.streams)
        return Predicted(self._over_repeats(values), torch.ones_like(self.has_learned))

    def predict(self, wanted: dict[str, Regression | Riesz]) -> dict[str, Predicted]:
        regressions = {k: each for k, each in wanted.items() if isinstance(each, Regression)}
        for name, each in wanted.items():
            if isinstance(each, Riesz):
                self.representers[name] = self._representer(each)
        representers = {name: self.representers[name] for name in wanted.keys() - regressions}
        return self._regressions(regressions) | representers

    def _regressions(self, wanted: dict[str, Regression]) -> dict[str, Predicted]:
        cases = (each for named in wanted.items() for each in Cases.of(self.splits, *named))
        with progress.stage(ROUND_SHARE * self.left):
            found = blend(self.options, cases, self.in_full)
        self.left *= 1 - ROUND_SHARE
        parts: dict[str, list[tuple[Blended, slice]]] = defaultdict(list)
        for blended in found:
            for name, own in groupby(enumerate(blended.members), lambda each: each[1].name):
                places = [place for place, _ in own]
                parts[name].append((blended, slice(places[0], places[-1] + 1)))
            for member, notes in zip(blended.members, blended.notes):
                self.notes[member.split // self.repeats] += notes
            for member, described in zip(blended.members, blended.described):
                self.descriptions.add(member.title, described)
        self.titles += [regression.title or name for name, regression in wanted.items()]
        return {name: self._gathered(name, each, parts[name]) for name, each in wanted.items()}

    def _replay(self, wanted: dict[str, Regression | Riesz]) -> dict[str, Predicted]:
        """The uncorrected predictions. Nothing is learned again."""
        found = {}
        for name, regression in wanted.items():
            if isinstance(regression, Riesz):
                found[name] = self.representers[name]
                continue
            first, found[name] = self.uncorrected[name]
            if key := regression.offset:
                moves = [now[key] - then[key] for now, then in zip(regression.at, first.at)]
                moved = (found[name].values.logit(1e-6) + torch.stack(moves, 1)).sigmoid()
                found[name] = found[name]._replace(values=moved)
        return found

    def run(self, question: Question, data: Data) -> tuple[Adjusted, Tensor]:
        """With the outcome regressions' mean relative error, (data set,)."""
        learned, has_the_predictions = run_rounds(question, data, self.predict)
        residuals = {f"residual of {name}": each for name, each in self.residuals.items()}
        learned = learned.with_(residuals) if has_the_predictions else learned
        if not self.errors or self.options["debias"] is False:
            return Adjusted(learned), torch.zeros_like(self.weight[:, 0])
        errors, are_learned = map(torch.stack, zip(*self.errors))
        error = errors.sum(0) / are_learned.sum(0).clamp_min(1)
        uncorrected = run_rounds(question, data, self._replay)[0]
        return Adjusted.corrected(learned, uncorrected, error), error

    def unlearned(self) -> list[list[Note]]:
        """For each data set, notes on the regressions that had too little to learn from."""
        notes: list[list[Note]] = [[] for _ in self.weight]
        for title, flags in self.is_learned.items():
            for own, count in zip(notes, (~torch.stack(flags)).sum(0).tolist()):
                share = f", in {count:,} of its {len(flags):,} regressions" * (len(flags) > 1)
                text = (
                    f"The {title} could not be learned{share}: that needs {FEWEST_CASES} rows, "
                    f"{FEWEST_OTHERS} of them unlike the rest. So the estimates are not doubly "
                    "robust. Treat them as a rough guide, or collect more."
                )
                if count:
                    severity = severity_of_losing(count / len(flags))
                    own.append(Note("not_doubly_robust", severity, text))
        return notes


def _arrays(tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: each[0].numpy() for name, each in tensors.items()}


def _changed(tensors: Mapping[str, Tensor], usual: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return _arrays({name: each for name, each in tensors.items() if not each.equal(usual[name])})


def fit_in_rounds(
    analyses: Sequence[Analysis], batch: Batch, in_full: bool, points: Sequence[float]
) -> list[Record]:
    """The arguments are as for ``Stack.fit``."""
    first, device = analyses[0], batch.y.device
    question, chains = first.recipe.question, first.recipe.settings.chains
    data = data_of(analyses, device)
    studies = [each.study for each in analyses]
    splits = Splits.of(batch, studies, question.strata(data), first.recipe.folds)
    rounds = Rounds(splits, first.options, in_full)
    adjusted, relative_error = rounds.run(question, data)
    wanted = [(), *((at,) for at in points if question.has_a_curve)]
    drawn = {at: adjusted.draws(question, at) for at in wanted}
    unlearned = rounds.unlearned()
    has_learned = rounds.has_learned.tolist()
    whole = adjusted, drawn, relative_error, batch.columns["outcome"]
    records = []
    for number, (both, draws, error, outcome) in enumerate(on_the_host_in(len(analyses), whole)):
        analysis, own = analyses[number], both.data
        held = [Held.of(question, own, each.values, chains, at) for at, each in draws.items()]
        fields = of_the_study(analysis, outcome, device)
        fields["settings"]["clip"] = analysis.recipe.clip
        if both.uncorrected is not None and has_learned[number]:
            fields["settings"] |= {"relative error": error.item(), "bias SD": BIAS_PRIOR_SD}
            fields["corrections"] = {
                k: each[:, None, 0].numpy() for k, each in draws[()].corrections.items()
            }
            fields["uncorrected"] = {
                "columns": _changed(both.uncorrected.columns, own.columns),
                "shared": _changed(both.uncorrected.shared, own.shared),
            }
        fields["notes"] += dict.fromkeys(rounds.notes[number] + unlearned[number])
        if not has_learned[number]:
            fields["reading"] |= {"nothing learned": True}
        record = Record(
            **fields | (rounds.descriptions.fields(rounds.titles) if in_full else {}),
            draws=dict(ChainMap(*(each.draws for each in held))),
            estimates=dict(ChainMap(*(each.estimates for each in held))),
            columns=_arrays(own.columns),
            shared=_arrays(own.shared),
            labels=analysis.labels,
        )
        records.append(record)
    return records
