"""A study is resumed with the design and the methods that began it, on any disk."""

import errno
import json
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from torch_brs import BRSWarning, simulate
from torch_brs.simulation.runs import Runs


def defined(text, **names):
    """A function without a file, as in a notebook."""
    exec(text, names)
    return names["function"]


def design_of(settings, comment=""):
    text = f"""def function(n, rng):
    {comment}
    X = pd.DataFrame({{"a": rng.normal(size=n), "kind": settings["kinds"] * (n // 2)}})
    z = rng.random(n) < settings["share"].value
    return X, settings["slopes"][0] * X.a + z + rng.normal(size=n), z, 1.0
"""
    return defined(text, settings=settings, pd=pd)


def settings(share=0.5, slope=1.0, kind="b"):
    return {
        "share": SimpleNamespace(value=share),
        "slopes": np.array([slope]),
        "kinds": ["a", kind],
    }


def difference(X, y, z):
    return y[z].mean() - y[~z].mean()


@pytest.mark.parametrize("n", [60, [60]], ids=["study", "grid"])
@pytest.mark.parametrize(
    ("change", "part"),
    [({"share": 0.3}, "'treatment'"), ({"slope": 1.01}, "'y'"), ({"kind": "c"}, "'X'")],
)
def test_a_design_that_makes_other_data_is_refused(tmp_path, n, change, part):
    simulate(design_of(settings()), n, 2, [difference], out=tmp_path)
    with pytest.raises(ValueError, match=f"now gives replicate 0 another .*{part}"):
        simulate(design_of(settings(**change)), n, 2, [difference], out=tmp_path)


def test_a_design_that_makes_the_same_data_goes_on_whatever_its_text(tmp_path):
    simulate(design_of(settings()), 60, 2, [difference], out=tmp_path)
    edited = design_of(settings(slope=1 + 1e-9) | {"unused": 1}, "spare = 0  # a remark")
    assert len(simulate(edited, 60, 3, [difference], out=tmp_path).estimates) == 3


def test_a_design_with_randomness_of_its_own_goes_on_with_a_warning(tmp_path):
    def design(n, rng):
        return design_of(settings())(n, np.random.default_rng())

    simulate(design, 60, 1, [difference], out=tmp_path)
    with pytest.warns(BRSWarning, match="other data each time"):
        assert len(simulate(design, 60, 2, [difference], out=tmp_path).estimates) == 2


def test_a_method_is_judged_by_its_instructions_and_its_settings(tmp_path, monkeypatch):
    calls = []

    def run(name, comment, shift):
        text = f"def function(X, y, z):\n    calls.append(1)  {comment}\n    return OWN['shift']\n"
        (tmp_path / name).write_text(text)
        method = defined(compile(text, tmp_path / name, "exec"), OWN={"shift": shift}, calls=calls)
        return simulate("sim1", 50, len(calls) + 1, [method], out=tmp_path / "study")

    run("first.py", "", 1)
    assert len(run("second.py", "# a remark", 1).estimates) == 2
    with pytest.raises(ValueError, match="OWN.shift is 1 there and 2 here"):
        run("third.py", "", 2)


@pytest.mark.parametrize("answer", [(1.0, 0.2, 0.01), (0.05, 0.2, 0.8), (0.0, 1.0, -1.0)])
def test_an_answer_that_is_no_interval_is_refused(answer):
    with pytest.warns(BRSWarning, match=r"cannot be \(estimate, lower, upper\)"):
        runs = simulate("sim1", 50, 2, {"own": lambda X, y, z: answer})
    assert runs.summary().failed["own"] == 2


def test_an_unbounded_interval_covers_and_is_stored_as_strict_json(tmp_path):
    methods = {
        "vague": lambda X, y, z: (0, -np.inf, np.inf),
        "high": lambda X, y, z: (2, 1, np.inf),
    }
    simulate("sim1", 50, 2, methods, out=tmp_path)
    summary = Runs.load(tmp_path).summary()
    assert summary.coverage.tolist() == [1, 0] and np.isinf(summary["length"]).all()
    json.loads(next(tmp_path.glob("parts/*")).read_text(), parse_constant=pytest.fail)


def test_warnings_of_poor_overlap_are_kept():
    def design(n, rng, strength):
        x = rng.normal(size=n)
        return x, x + rng.normal(size=n), rng.logistic(size=n) < strength * x, 0.0

    runs = simulate(design, 300, 1, ["glm", "brs"], parameters={"strength": [0.5, 4]})
    assert [("Poor overlap" in (each or "")) for each in runs.estimates.warnings] == [0, 0, 1, 1]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no flock")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOTSUP])
def test_a_disk_without_locks(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr("fcntl.flock", refuse)
    for replicates in (1, 2):
        with pytest.warns(BRSWarning, match="cannot lock files"):
            runs = simulate("sim1", 50, replicates, ["glm"], out=tmp_path)
    assert len(runs.estimates) == 2


def test_the_files_that_macos_adds_are_passed_over(tmp_path):
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    simulate("sim1", 50, 1, ["glm"], out=tmp_path)
    (tmp_path / "parts" / "._000000000.json").write_bytes(b"\0\5\x16\7")
    assert len(simulate("sim1", 50, 2, ["glm"], out=tmp_path).estimates) == 2
