"""Files in the formats of 0.4.0: results 4, study folders 4, policies 2 and scorers 2."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_brs import Policy, Scorer, load
from torch_brs.simulation.runs import Runs

STORED = Path(__file__).with_name("stored_0_4_0")
ANSWERS = json.loads((STORED / "answers.json").read_text("utf-8"))


@pytest.mark.parametrize("question", ["did", "survival", "dose", "quantile"])
def test_a_result_has_its_tables(question):
    tables = load(STORED / f"{question}.brs")._all_tables()
    for name, answer in ANSWERS[question].items():
        np.testing.assert_allclose(tables[name]().to_numpy(float), answer, rtol=1e-6, atol=1e-9)


def test_a_policy_and_a_scorer_read_dates_with_the_day_first():
    rows = pd.DataFrame({"day": ["03/02/2024", "02/03/2024"]})
    assert Policy.load(STORED / "policy.json").predict(rows).tolist() == ["on", "off"]
    scores = Scorer.load(STORED / "scorer.json").predict(rows)
    assert scores.tolist() == pytest.approx(ANSWERS["scores"], abs=1e-5)


def test_a_study_has_no_row_for_what_a_method_left_unanswered():
    rows = Runs.load(STORED / "study").estimates
    assert rows[["method", "estimand", "estimate"]].to_numpy().tolist() == ANSWERS["study"]
