import json
import re
import warnings

import pandas as pd
import pytest

from tests.helpers import campaign, confounded
from torch_brs import BRSDR, Policy, checkup, load
from torch_brs.cli import fit as fit_command
from torch_brs.cli import main, shared
from torch_brs.fitting.recipe import PRESETS
from torch_brs.synthesis.model import BACKENDS

SHORT = ["--preset", "paper", "--warmup", "50", "--draws", "100"]


@pytest.fixture
def fit(tmp_path):
    X, y, z = confounded(200)
    table = X.assign(y=y.mask(X.index < 2), arm=z.map({0: "placebo", 1: "drug"}), unused=None)
    table.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",")
    return ["fit", str(tmp_path / "t.csv"), "--outcome", "y", "--treatment", "arm", *SHORT]


def test_fit_prints_only_json_and_matches_python(fit, tmp_path, capsys):
    outputs = [str(tmp_path / name) for name in ("r.html", "r.brs")]
    options = ["--treated", "drug", "--covariates", "a, b,site", "--by", "site", "--json"]
    with pytest.warns(UserWarning, match="2 rows have no outcome"):
        X, y, z = confounded(200)
        expected = BRSDR("paper", warmup=50, draws=100, seed=0).fit(X, y.mask(X.index < 2), z)
    assert main([*fit, *options, "--report", outputs[0], "--save", outputs[1]]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["n"] == 198 and document["warnings"] == expected.warnings_
    assert document["effects"]["ate"] == pytest.approx(expected.effect().row())
    assert len(document["groups"]) == 3 and "Average effect by group" in (
        tmp_path / "r.html"
    ).read_text("utf-8")
    assert load(outputs[1]).effect().mean == document["effects"]["ate"]["mean"]


@pytest.mark.thorough
def test_fit_writes_each_rows_effect_and_arm(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, z = campaign(300)
    X.assign(y=y.mask(X.index < 2), z=z, who=[f"={k}" for k in X.index]).to_csv(
        "t.csv", index=False
    )
    flags = "--outcome y --treatment z --control none --id who --depth 1 --cost mail=0.5,call=1.5"
    outputs = "--effects e.csv --policy p.json --json"
    assert main(["fit", "t.csv", *flags.split(), *outputs.split(), *SHORT]) == 0
    rows = pd.read_csv("e.csv")
    assert list(rows.who) == [f"'={k}" for k in X.index] and (rows.line == X.index + 2).all()
    assert (1 + X.b).between(rows["lower [mail]"], rows["upper [mail]"]).mean() > 0.9
    assert rows["effect [mail]"].corr(X.b) > 0.9
    assert rows.recommended.equals(Policy.load("p.json").predict(X))
    assert (rows.recommended == "mail").corr(X.b > 0) > 0.7
    document = json.loads(capsys.readouterr().out)
    assert (
        document["policy"]["rules"]["if"]["column"] == "b" and len(document["heterogeneity"]) == 6
    )


@pytest.mark.thorough
def test_ids_are_copied_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y, z = confounded(100)
    ids = ["999", "NA", "1.10", "1,100", "1e3", *(f"{k:03}" for k in range(95))]
    X.assign(y=y, z=z, Who=ids).to_csv("t.csv", index=False)
    flags = "--outcome y --treatment z --id who --na 999 --depth 0 --effects e.csv"
    assert main(["fit", "t.csv", *flags.split(), *SHORT]) == 0
    assert list(pd.read_csv("e.csv", dtype=str, na_filter=False).who) == ids


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--effects", "e.txt"], "--effects's file type"),
        ([], "'drug', 'placebo'.*--treated"),
        (["--outcome", "yy"], "Did you mean 'y'"),
        (["--covariates", "a,sight"], "no column 'sight'"),
        (["--covariates", "a,y"], "two roles"),
        (["--treated", "drug", "--missing", "error"], "2 rows have no outcome"),
        (["--report", "no/such/folder/r.html"], "Cannot write"),
        (["--device", "cuda:99"], "absent"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(fit, capsys, options, message):
    assert main([*fit, *options]) == 2
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and re.search(message, printed.err)


def estimate(capsys, path, *flags):
    assert (
        main(["fit", str(path), "--outcome", "y", "--treatment", "z", *SHORT, *flags, "--json"])
        == 0
    )
    return json.loads(capsys.readouterr().out)["effects"]["ate"]


@pytest.mark.thorough
def test_a_file_as_people_save_it_gives_the_clean_files_answer(tmp_path, capsys):
    X, y, z = confounded(200)
    joined = pd.Timestamp("2020") + pd.to_timedelta(3 * X.index, "D")
    clean = X.assign(b=X.b.mask(X.index < 9), joined=joined, y=y, z=z)
    clean.to_csv(tmp_path / "clean.csv", index=False)
    messy = clean.fillna({"b": -99}).rename(columns=str.upper)
    messy["SITE"] = X.site.astype(str).mask(X.index == 0, X.site[0].title() + " ")
    options = {"sep": ";", "decimal": ",", "encoding": "utf-16", "date_format": "%d %b %Y"}
    messy.to_csv(tmp_path / "messy.csv", index=False, **options)
    expected = pytest.approx(estimate(capsys, tmp_path / "clean.csv"))
    for codes in ("-99,-98", "b=-99"):
        assert estimate(capsys, tmp_path / "messy.csv", "--na", codes) == expected


def test_repeats_and_the_samples_effect_match_python(fit, tmp_path, capsys):
    flags = ["--treated", "drug", "--covariates", "a,b,site", "--repeats", "2", "--folds", "3"]
    outputs = ["--save", str(tmp_path / "r.brs"), "--export", str(tmp_path / "r.csv"), "--json"]
    assert main([*fit, *flags, "--target", "sample", *outputs]) == 0
    document = json.loads(capsys.readouterr().out)
    expected = load(tmp_path / "r.brs").effect("att", target="sample")
    assert document["target"] == "sample" and expected.by_chain.shape == (8, 100)
    assert document["effects"]["att"] == pytest.approx(expected.row())
    assert pd.read_csv(tmp_path / "r.csv", index_col=0).sd["att"] == pytest.approx(expected.sd)


def test_counts_match_python(tmp_path, capsys):
    X, y, z = confounded(200)
    table = X.assign(y=y, z=z, people=1 + X.index % 3)
    table.to_parquet(tmp_path / "t.parquet")
    fit = BRSDR("paper", warmup=50, draws=100, seed=0)
    expected = fit.fit(table, "y", "z", frequency_weight="people").effect().row()
    assert estimate(capsys, tmp_path / "t.parquet", "--counts", "people") == pytest.approx(expected)


@pytest.mark.thorough
def test_several_arms_and_missing_outcomes_match_python(tmp_path, capsys):
    X, y, z = campaign(300)
    X.assign(y=y.mask(X.index % 5 == 0), z=z).to_csv(tmp_path / "t.csv", index=False)
    flags = ["--outcome", "y", "--treatment", "z", "--control", "NONE", "--by", "site"]
    flags += ["--missing", "model", "--json"]
    assert main(["fit", str(tmp_path / "t.csv"), *flags, *SHORT]) == 0
    document = json.loads(capsys.readouterr().out)
    fit = BRSDR("paper", warmup=50, draws=100, missing="model", seed=0)
    fit.fit(X, y.mask(X.index % 5 == 0), z, control="none")
    assert document["n"] == 300 and document["arms"] == ["none", "call", "mail"]
    assert document["effects"]["att"]["mail"] == pytest.approx(fit.effect("att", arm="mail").row())
    assert list(document["sensitivity"]) == ["call", "mail"] and len(document["groups"]) == 6


def test_what_reading_warned_of_is_printed_once_and_kept_with_the_result(tmp_path, capsys):
    X, y, z = confounded(200)
    X.assign(Y=y, z=z).to_csv(tmp_path / "t.csv", index=False)
    flags = ["--outcome", "y", "--treatment", "z", "--json", *SHORT]
    with warnings.catch_warnings(action="always"):
        assert main(["fit", str(tmp_path / "t.csv"), *flags]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("'Y' for 'y'") == 1
    assert "'Y' for 'y'" in json.loads(printed.out)["warnings"][0]


def test_the_flags_offer_what_the_library_does():
    assert (fit_command.PRESETS, shared.BACKENDS) == (PRESETS, BACKENDS)


def test_the_input_is_never_overwritten(fit, capsys):
    assert main([*fit, "--treated", "drug", "--export", fit[1]]) == 2
    assert "is the input" in capsys.readouterr().err


def test_simulate(tmp_path, capsys):
    options = ["--n", "100", "--replicates", "3", "--methods", "glm,sa", "--out", str(tmp_path)]
    assert main(["simulate", "sim2", *options, "--json", "--progress"]) == 0
    printed = capsys.readouterr()
    assert [(row["method"], row["replicates"]) for row in json.loads(printed.out)] == [
        ("glm", 3),
        ("sa", 3),
    ]
    assert "3/3" in printed.err


@pytest.mark.thorough
def test_simulate_over_a_grid(tmp_path, capsys):
    options = ["--replicates", "2", "--methods", "glm", "--out", str(tmp_path / "grid"), "--json"]
    varied = ["--vary", "q=5", "--vary", "omit_x3=true", "--plot", str(tmp_path / "grid.png")]
    assert main(["simulate", "--n", "60", "80", "sim2,sim4", *varied, *options]) == 0
    rows = json.loads(capsys.readouterr().out)
    cells = [(row["design"], row["n"], row["q"], row["omit_x3"]) for row in rows]
    assert cells == [(name, n, 5, True) for name in ("sim2", "sim4") for n in (60, 80)]
    assert (tmp_path / "grid.png").read_bytes().startswith(b"\x89PNG")
    assert main(["simulate", "sim2", "--n", "70", *options]) == 0


@pytest.mark.thorough
def test_check_prints_a_table_and_fails_with_a_device(capsys, monkeypatch):
    monkeypatch.setattr(checkup, "ROWS", 100)
    monkeypatch.setattr(checkup, "REPLICATES", (1, 1))
    assert main(["check", "--device", "cuda:99"]) == 1
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    status = {(part, test): result for part, test, result, _ in rows[2:]}
    assert ("versions", "torch") in status and status["cuda:99", "device"] == "failed"
    tests = ("device", "numba back end", "default fit", "speed")
    assert {status["cpu", test] for test in tests} == {"ok"}


def test_a_fault_of_the_machine_is_one_message(fit, capsys, monkeypatch):
    def exhaust(*_):
        raise MemoryError("Unable to allocate 9 TiB")

    monkeypatch.setattr("torch_brs.fitting.pipeline.learn_in_parts", exhaust)
    assert main([*fit, "--treated", "drug", "--covariates", "a"]) == 1
    assert "9 TiB\nThe device ran out of memory" in capsys.readouterr().err


@pytest.mark.thorough
def test_demo(capsys):
    assert main(["demo"]) == 0
    lines = capsys.readouterr().out.splitlines()
    estimates = {line.split()[0]: float(line.split()[1]) for line in lines[2:9]}
    assert "4,642" in lines[0] and list(estimates) == [
        "GLM",
        "GQM",
        "GAM",
        "SA",
        "SIC",
        "BMA",
        "BRS",
    ]
    assert estimates["GLM"] == pytest.approx(-231.23, abs=0.5)
    assert estimates["GQM"] == pytest.approx(-230.33, abs=0.5)
    assert -235 < estimates["BRS"] < -205 and float(lines[9].split()[2].strip(",")) <= 1.01
