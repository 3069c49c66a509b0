"""The answers about who benefits, with what they share worked out once."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.devices import OnHost
from torch_brs._support.notes import Note
from torch_brs.effects import groups
from torch_brs.effects.contrasts import Contrast, by_arm
from torch_brs.effects.record import Record
from torch_brs.effects.statistics import Held
from torch_brs.targeting import choosing, own_rules, projection, rules
from torch_brs.targeting.averages import arm_scores, posterior, table_of
from torch_brs.targeting.cases import FOLDS, Cases, for_targeting
from torch_brs.targeting.choosing import Goal
from torch_brs.targeting.conditional import ConditionalEffects
from torch_brs.targeting.held_out import held_out_effects
from torch_brs.targeting.heterogeneity import MEASURES, Ranking
from torch_brs.targeting.importance import importance
from torch_brs.targeting.learning import effects_at_cases
from torch_brs.targeting.own_predictions import OWN_GROUPS, OWN_RULE, OwnPredictions
from torch_brs.targeting.policy import Policy
from torch_brs.targeting.values import honest_values, values_of


class Findings(OnHost):
    """Nothing is computed until it is asked for. Answers are in the outcome's units."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.notes: list[Note] = []  #: of the learners that have failed so far
        self.curves: dict[str, Held] = {}  #: those that were asked for, by name

    def check_covariates(self) -> None:
        if not self.record.adjusted_for.shape[1]:
            raise ValueError("The fit had no covariates, so it cannot tell who benefits. Give X.")

    @cached_property
    def _source(self) -> Record:
        self.check_covariates()
        return for_targeting(self.record)

    @cached_property
    def cases(self) -> Cases:
        return Cases.of(self._source, self.record.adjusted_for, self.notes)

    @cached_property
    def conditional(self) -> ConditionalEffects:
        """Its effect learners read the table alone. Inputs reach it through the outcome models."""
        record = self._source
        has_inputs = record.input_summaries is not None
        cases = Cases.of(record, record.covariates, self.notes) if has_inputs else self.cases
        return ConditionalEffects.fit(record, cases)

    @cached_property
    def effects(self) -> np.ndarray:
        """(arm, case), against the control."""
        return self.record.scale * effects_at_cases(self.conditional.models)

    @cached_property
    def held_out(self) -> np.ndarray:
        """(fold, arm, case): the effects as learned without that fold's outcomes."""
        return self.record.scale * held_out_effects(self.cases)

    @cached_property
    def scores(self) -> np.ndarray:
        """(arm, layer, case)."""
        scores = self.record.scale * arm_scores(self.cases)
        scores[:, 0] += self.record.centre
        return scores

    @cached_property
    def own_predictions(self) -> OwnPredictions:
        return OwnPredictions(self.record)

    def group_effects(
        self,
        by: Any,
        contrasts: list[Contrast],
        level: float,
        notes: list[Note],
        per: Record | None = None,
    ) -> pd.DataFrame:
        labels = groups.labels_of(self.record, by, notes)
        table = groups.group_effects(self.record, labels, contrasts, level, notes, per)
        if (
            not isinstance(by, str)
            and self.record.has_nuisances_by_arm
            and self.own_predictions.made(pd.factorize(labels)[0])
        ):
            notes.append(OWN_GROUPS)
            table["note"] = (table["note"] + " Made from the fit's own predictions.").str.strip()
        return table

    def effect_scores(self, contrast: Contrast) -> np.ndarray:
        return self.scores[contrast.arm] - self.scores[contrast.versus]

    def ranking(self, contrast: Contrast) -> Ranking:
        predicted = self.held_out[:, contrast.arm] - self.held_out[:, contrast.versus]
        return Ranking.of(self.cases, predicted)

    def heterogeneity(self, contrasts: list[Contrast], level: float) -> pd.DataFrame:
        tables = {}
        for contrast in contrasts:
            measures = self.ranking(contrast).measures(self.effect_scores(contrast))
            draws = posterior(self.cases, measures)
            tables[contrast.label] = table_of(draws, MEASURES, "measure", level)
        return by_arm(tables)

    def projection(
        self, columns: Any, contrasts: list[Contrast], level: float, notes: list[Note]
    ) -> pd.DataFrame:
        cases = self.cases
        terms = projection.terms_of(projection.chosen_columns(cases.study.frame, columns, notes))
        tables = {}
        for contrast in contrasts:
            scores = self.effect_scores(contrast)
            coefficients = projection.least_squares(cases, terms, scores, contrast.involved)
            draws = posterior(cases, coefficients)
            tables[contrast.label] = table_of(draws, list(terms), "term", level)
        involved = {arm for contrast in contrasts for arm in contrast.involved}
        notes += projection.thin_terms(cases, terms, sorted(involved))
        return by_arm(tables)

    def importance(self, contrasts: list[Contrast]) -> pd.DataFrame:
        """A column for each question. The covariate that matters most to any comes first."""
        effects = self.effects
        columns = {
            each.label: importance(self.cases, effects[each.arm] - effects[each.versus])
            for each in contrasts
        }
        table = pd.DataFrame(columns).rename_axis(columns="arm")
        return table.iloc[np.argsort(-table.max(axis=1).to_numpy(), kind="stable")]

    def policy(self, goal: Goal, columns: Any, notes: list[Note]) -> Policy:
        record = self.record
        reading = own_rules.reading_in(record)
        cases = self.cases
        frame = record.covariates.iloc[cases.study.origin]
        if columns is not None:
            frame = projection.chosen_columns(frame, columns, notes)
        held_out = self.held_out
        everyone = np.ones(len(frame), bool)
        tree, final = choosing.learn_tree(cases, frame, self.effects, goal, everyone)
        alike = replace(goal, depth=0) if np.ptp(final) == 0 else goal
        by_fold = [
            choosing.learn_tree(cases, frame, held_out[fold], alike, cases.fold != fold)[1]
            for fold in range(FOLDS)
        ]
        first_cases = np.unique(cases.study.origin, return_index=True)[1]
        self.own_predictions.remember_policy(final[first_cases])
        reading = rules.reading_for(tree, reading)
        scores = choosing.net_scores(self.scores, goal, cases)
        return Policy(
            arms=record.arms.shown_labels,
            treated_share=float(cases.share @ (final != record.arms.control)),
            settings=goal.settings(record),
            _names=record.names,
            _tree=tree,
            _reading=reading,
            _fingerprint=own_rules.fingerprint(record, reading),
            _draws=honest_values(cases, scores, np.stack(by_fold), final),
        )

    def values(self, given: dict[str, Any], goal: Goal, notes: list[Note]) -> np.ndarray:
        """Draws (rule, draw) of the value of the user's rules, which are ``given`` by argument."""
        by_row = [own_rules.arms_by(self.record, *each, notes) for each in given.items()]
        for (name, rule), arms in zip(given.items(), by_row):
            if not isinstance(rule, Policy) and self.own_predictions.made(arms):
                notes.append(OWN_GROUPS.reworded(f"The {name} {OWN_RULE}"))
        assignments = [arms[self.cases.study.origin] for arms in by_row]
        return values_of(
            self.cases, choosing.net_scores(self.scores, goal, self.cases), assignments
        )
