"""The flags of each question give what its Python call does."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.questions.curves import panel, schooling, shifted, statuses, surveys
from torch_brs import BRSDR, BRSDiD, BRSFunctional, BRSInstrument, BRSSurvival, functionals
from torch_brs.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_brs.BRSWarning")
OPTIONS = {"preset": "quick", "chains": 1, "draws": 100, "seed": 0}


@pytest.fixture
def run(tmp_path, capsys):
    def run(rows, flags, status=0):
        rows.to_csv(tmp_path / "t.csv", index=False)
        shared = [
            "--outcome",
            "y",
            "--covariates",
            "a",
            "--preset",
            "quick",
            "--chains",
            "1",
            "--draws",
            "100",
        ]
        command = ["fit", str(tmp_path / "t.csv"), *shared, *flags.split()]
        assert main(command) == status
        text = capsys.readouterr()
        if status:
            return text.err
        assert main([*command, "--json"]) == 0
        return json.loads(capsys.readouterr().out) | {"text": text.out}

    return run


def agrees(document, fit):
    effect = fit.effect()
    found = document["effects"][effect.estimand]["mean"]
    return found == pytest.approx(effect.mean, abs=0.01 * effect.sd)


@pytest.mark.parametrize(
    ("flags", "functional"),
    [
        ("--shift z --add 0.1 --multiply 1.05", functionals.shift("z", 0.1, 1.05)),
        ("--derivative z", functionals.derivative("z")),
    ],
)
def test_functionals(run, flags, functional):
    rows = schooling(300)
    assert agrees(
        run(rows, flags), BRSFunctional(functional, **OPTIONS).fit(rows[["a", "z"]], rows.y)
    )


def test_several_instruments_and_a_benchmark(run):
    rows = schooling(300).assign(other=np.sin(np.arange(300)))
    found = run(rows, "--treatment z --instrument offer --instrument other --like a")
    fit = BRSInstrument(**OPTIONS).fit(rows[["a"]], rows.y, rows.z, rows[["offer", "other"]])
    assert agrees(found, fit) and "as strong as a" in found["text"]
    assert found["sensitivity"] == pytest.approx(fit.sensitivity(like="a").to_dict(), abs=0.01)


def test_cross_sections_and_a_window(run):
    rows = surveys(900)
    found = run(rows, "--treatment z --group region --time year")
    fit = BRSDiD(**OPTIONS).fit(rows[["a"]], rows.y, rows.z, group=rows.region, time=rows.year)
    assert agrees(found, fit)
    found = run(panel(200), "--treatment z --unit id --time year --window=0,0 --balanced")
    assert [row["since_adoption"] for row in found["event_study"]] == [0]


def test_competing_events_with_late_entry_among_the_treated(run):
    rows = statuses(500)
    flags = "--treatment z --event-observed status --event 1 --censored 0 --entry entry"
    fit = BRSSurvival(1.5, among="treated", **OPTIONS)
    fit.fit(rows[["a"]], rows.y, rows.z, rows.status, event=1, censored=0, entry=rows.entry)
    assert agrees(run(rows, f"{flags} --horizon 1.5 --among treated"), fit)


def test_an_experiment_at_every_look(run):
    rows = shifted(300).assign(z=np.arange(300) % 2)
    found = run(rows, "--treatment z --propensity 0.5 --winsorize 0.95 --sequential 900 --p-values")
    fit = BRSDR(winsorize=0.95, **OPTIONS).fit(rows[["a"]], rows.y, rows.z, propensity=0.5)
    expected = fit.summary(estimands="ate", sequential=900, p_values=True).iloc[0]
    shown = pd.Series(found["tests"]["ate"])
    assert shown.to_dict() == pytest.approx(expected[shown.index].to_dict(), abs=0.01)
    assert "q_value" in shown and "Valid at every look" in found["text"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--shift z", "needs the change"),
        ("--treatment z --censored 0", "--censored"),
        ("--derivative z --sequential 900", "--sequential"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(run, flags, cause):
    assert cause in run(shifted(100), flags, 2)
