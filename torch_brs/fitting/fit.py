"""What is kept of a fit to predict at new rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.notes import Note
from torch_brs.data.batch import Features
from torch_brs.data.encoder import Encoder
from torch_brs.data.inputs import Inputs, Layout, as_inputs, check_rows, table_beside
from torch_brs.data.new_rows import encode_new, named_columns, new_columns
from torch_brs.data.texts import report_texts, with_texts
from torch_brs.effects.record import Record
from torch_brs.fitting.analysis import Analysis
from torch_brs.fitting.recipe import Recipe
from torch_brs.targeting.conditional import as_table, plain_differences
from torch_brs.targeting.findings import Findings
from torch_brs.targeting.learning import Moments

ROWS_AT_ONCE = 4096
#: Each arm's mean outcome (arm, row): by the blend, and by each learner.
Outcomes = tuple[Moments, dict[str, Moments]]


@dataclass(frozen=True)
class Fit:
    record: Record
    findings: Findings
    encoder: Encoder
    given: list[str]  #: the covariates as the user gave them
    recipe: Recipe
    input_layout: Layout | None
    device: torch.device

    @staticmethod
    def parts(
        record: Record, analysis: Analysis
    ) -> tuple[Record, Findings, Encoder, list[str], Recipe, Layout | None, torch.device]:
        study, recipe = analysis.study, analysis.recipe
        inputs = study.inputs
        layout = None if inputs is None or inputs.is_only_text else inputs.layout
        device = torch.device(record.settings["device"])
        return record, Findings(record), study.encoder, study.given, recipe, layout, device

    @property
    def reads_inputs(self) -> bool:
        raise NotImplementedError

    def with_weight_sds(self) -> Record:
        return self.record

    def _outcomes_at(self, x: Features, means_only: bool) -> Outcomes:
        raise NotImplementedError

    def _arms_table(self, blended: np.ndarray, effects: list[Moments]) -> pd.DataFrame:
        """The arms differ by the ``effects``, and have the ``blended`` outcomes' average."""
        record = self.record
        arms = record.arms
        differences = np.stack([np.zeros(blended.shape[1]), *(each.mean for each in effects)])
        shares = np.bincount(record.z, record.weight)[arms.shown] / record.weight.sum()
        means = record.in_units(shares @ (blended[arms.shown] - differences) + differences)
        table = pd.DataFrame(means.T, columns=pd.Index(arms.shown_labels, name="arm"))
        return table.clip(0, 1) if record.family == "bernoulli" else table

    def _table_at(self, x: Features, level: float | None, outcomes: bool) -> pd.DataFrame:
        blended, learners = self._outcomes_at(x, level is None)
        if self.recipe.preset == "paper":
            effects = plain_differences(blended, self.record.arms)
        else:
            effects = self.findings.conditional.predict(x.frames[0], blended, learners)
        if outcomes:
            return self._arms_table(blended.mean, effects)
        return as_table(effects, self.record, level)

    @property
    def _text_columns(self) -> list[str]:
        learners = (each for role in self.recipe.learners.values() for each in role)
        return list(dict.fromkeys(filter(None, (each._text_column for each in learners))))

    def _new_inputs(self, X: Any, source: Any) -> Inputs | None:
        if X is None and (self.encoder.rules or self._text_columns):
            raise ValueError("The fit had covariates. Pass those of the new rows as X.")
        if source is None:
            if self.reads_inputs and self.input_layout is not None:
                raise ValueError("The fit read inputs. Pass those of the new rows as inputs=.")
            return None
        if self.input_layout is None:
            raise ValueError("The fit had no inputs, so it cannot read any. Leave them out.")
        return as_inputs(source).like(self.input_layout).checked()

    def conditional_effects(
        self,
        X: Any,
        source: Any,
        level: float | None,
        strict: bool,
        notes: list[Note],
        outcomes: bool = False,
    ) -> pd.DataFrame:
        """For each arm against the control: the mean, and with a ``level`` sd, lower and upper.

        ``source`` is the new rows' inputs, or ``None``. With ``outcomes``, the table has each arm's
        mean outcome instead.
        """
        self.findings.check_covariates()
        inputs = self._new_inputs(X, source)
        given = named_columns(self.given, table_beside(X, inputs))
        own = new_columns(self.encoder, self.given, given, notes)
        frame, values = encode_new(self.encoder, self.given, own, strict, notes)
        check_rows(inputs, len(frame))
        inputs, _ = with_texts(inputs, given, self._text_columns, notes)
        if inputs is not None:
            report_texts(inputs, strict, notes)
        repeats = self.recipe.repeats
        parts = []
        for start in range(0, len(frame), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            block = torch.as_tensor(values[None, rows], device=self.device)
            x = Features(
                values=block.expand(repeats, -1, -1),
                frames=[frame.iloc[rows]] * repeats,
                arms=[self.record.arms] * repeats,
                inputs=None if inputs is None else [inputs.take(rows)] * repeats,
                own_columns=[own.iloc[rows]] * repeats,
                categories=self.encoder.categories,
            )
            parts.append(self._table_at(x, level, outcomes))
        table = pd.concat(parts).set_axis(frame.index)
        if not outcomes:
            self.findings.own_predictions.remember(frame, table)
        return table
