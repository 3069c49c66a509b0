"""What happens before the first result: imports, compiling, and the progress bar."""

import logging
import re
import subprocess
import sys

import numba
import pytest
from tqdm.std import tqdm

from brs_kernels.cpu import ahead, jit
from brs_kernels.cpu.chain import advance
from tests.helpers import confounded, light

WITHOUT_TORCH = """
import contextlib, sys
from torch_brs.cli import main
for words in (["--help"], ["fit", "--help"], ["fit"]):
    with contextlib.suppress(SystemExit):
        main(words)
assert "pandas" not in sys.modules and "numpy" not in sys.modules
for words in (
    ["fit", "absent.csv", "--outcome", "y", "--treatment", "z"],
    ["fit", sys.argv[1], "--outcome", "why", "--treatment", "z"],
    ["simulate", "sim9"],
    ["simulate", "sim1", "--n", "3"],
):
    assert main(words) == 2
assert not {"torch", "sklearn", "numba"} & set(sys.modules)
"""


def test_help_and_bad_input_do_not_wait_for_torch(tmp_path):
    (tmp_path / "data.csv").write_text("x,y,z\n1,2,0\n")
    command = [sys.executable, "-c", WITHOUT_TORCH, tmp_path / "data.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("Error: ") == 4, done.stderr


def test_the_helper_compiles_the_very_kernel_that_a_fit_calls(fitted):
    assert ahead.signature(4, 4) in advance.signatures


def test_a_helper_that_fails_costs_nothing(data, monkeypatch, tmp_path):
    monkeypatch.setattr(ahead, "_helpers", {})
    monkeypatch.setattr(ahead, "_receipt", lambda *_: tmp_path / "absent")
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no python"))
    assert light(draws=20).fit(*data).n_ == 400 and not ahead._helpers


def test_compiling_is_announced_once_and_only_for_our_kernels(caplog, monkeypatch):
    monkeypatch.setattr(jit.NOTICE, "given", False)
    with caplog.at_level(logging.WARNING, "torch_brs"):
        for module, notices in (("yours", 0), ("brs_kernels.cpu.a", 1), ("brs_kernels.cpu.b", 1)):

            def function():
                return 1

            function.__module__ = module
            monkeypatch.setitem(sys.modules, module, sys.modules[jit.__name__])
            numba.njit(function)()
            assert caplog.text.count("compiling its kernels") == notices


@pytest.mark.parametrize("subset", [None, 100])
def test_progress_names_every_stage_and_the_time_left(subset, monkeypatch):
    shown = []
    monkeypatch.setattr(tqdm, "display", lambda bar, *_, **__: shown.append(str(bar)))
    light(progress=True, subset=subset).fit(*confounded(200))
    stages = list(dict.fromkeys(line.partition("left. ")[2] for line in shown))
    assert stages[1:] == [
        "Checking the data",
        "Fitting the propensity learner GLM",
        "Fitting the outcome learner GLM",
        "Fitting the outcome learner GQM",
        "Searching the residuals",
        "Finding neighbours",
        "Sampling",
        *["Predicting every row's propensity", "Predicting every row's outcome"] * bool(subset),
        "Drawing the effects",
        "Correcting the shared bias",
        "Summarising",
    ]
    shares = [int(line.partition("%")[0]) for line in shown]
    assert shares == sorted(shares) and shares[-1] >= 90
    assert re.search(r"\d\d:\d\d left", shown[-1])
    shown.clear()
    light().fit(*confounded(200))
    assert not shown
