"""Every ``python`` block of the README and the docs runs, and the reference is complete."""

import argparse
import inspect
import re
from pathlib import Path

import pytest

import torch_brs
from torch_brs.cli import demo, fit, simulate

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
#: What must hold once a page's examples have run.
OUTCOMES = {
    "README.md": "abs(est.effect().mean - 2) < 3 * est.effect().sd < 0.5",
    "tutorial.md": "-280 < est.effect().mean < -170 and again.effect().mean == est.effect().mean",
    "learners.md": "abs(est.effect().mean - 2) < 3 * est.effect().sd < 0.6 and not est.warnings_",
    "simulation.md": "runs.estimates.error.isna().all() and runs.summary().rmse.argmax() == 0",
}


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if "```python" in text])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", TEXTS[page], re.DOTALL):
        exec(compile(block, page, "exec"), names)
        assert not getattr(names.get("est"), "warnings_", []) or page == "tutorial.md"
    assert eval(OUTCOMES[page], names)


def test_links_lead_somewhere():
    for name, text in TEXTS.items():
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (PAGES[name].parent / target).exists(), (name, target)


def test_the_reference_names_everything_public():
    parser = argparse.ArgumentParser(conflict_handler="resolve")
    for command in (fit, simulate, demo):
        command.add_arguments(parser)
    calls = [
        torch_brs.BRSDR,
        torch_brs.BRSDR.fit,
        torch_brs.Prior,
        torch_brs.synthesize,
        torch_brs.simulate,
    ]
    words = {*torch_brs.__all__, *re.findall(r"--[a-z-]+", parser.format_usage())}
    words |= {name for call in calls for name in inspect.signature(call).parameters} - {"self"}
    words |= {name for name in dir(torch_brs.result.Result) if not name.startswith("_")}
    assert not {word for word in words if word not in TEXTS["reference.md"]}
    assert all(name in TEXTS["learners.md"] for name in torch_brs.learners.__all__)
