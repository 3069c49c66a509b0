"""The manual's examples print what it shows, and its reference is complete."""

import argparse
import inspect
import re

import pytest

import torch_brs
from tests import examples
from tests.examples import PAGES, ROOT
from torch_brs.cli import check, demo, fit, predict, simulate
from torch_brs.effects.effect import Effect
from torch_brs.simulation.runs import Runs
from torch_brs.synthesis.api import Posterior

QUICK_PAGES = "CONTRIBUTING.md", "quantiles.md"
#: What must hold once a page's examples have run, whatever it shows.
OUTCOMES = {
    "CONTRIBUTING.md": (
        "est.balance('atm').after.abs().max() < 0.1 and abs(per_visit.effect().mean - 2) < 0.7"
    ),
    "instruments.md": "est.effect().mean > 5 and 0.6 < est.effect('compliance').mean < 0.75",
    "did.md": "'effective size of only' in str(est.warnings_) and kentucky.effect().mean > 0.18",
    "functionals.md": "0.02 < est.effect('rooms').mean < 0.06",
    "survival.md": "est.effect().interval()[0] < 0 < est.effect().interval()[1]",
    "doses.md": "abs(est.effect().mean + 0.109) < 0.032 and -16 < est.support()[0] < -9",
    "quantiles.md": "est.effect(0.9).mean > 2 * est.effect(0.5).mean > 0",
    "effect.md": "-280 < est.effect().mean < -170",
    "trust.md": "abs(est.effect().mean - 2) < 0.25 and not est.warnings_",
    "whom.md": "est.effect('risk_ratio').interval()[0] > 1",
    "targeting.md": "est.heterogeneity().lower['qini'] > 0 and 0.2 < policy.treated_share < 0.6",
    "experiments.md": "est.effect(outcome='spend').sd < 0.65 * raw.effect(outcome='spend').sd",
    "deploying.md": "abs(scorer.predict({'days_away': 60, 'channel': 'web'}) - 5) < 0.6",
    "arms.md": "abs(est.effect(arm='call', versus='mail').mean - 1) < 0.25 and not est.warnings_",
    "missing.md": "est.effect().interval()[0] < 2 < est.effect().interval()[1]",
    "sampling.md": "abs(est.effect().mean - 0.1) < 0.02",
    "learners.md": "abs(est.effect().mean - 2) < 0.25 and not est.warnings_",
    "text.md": "abs(est.effect().mean - 1) < 0.2 and not est.warnings_",
    "networks.md": "abs(est.effect().mean - 1) < 0.25 and not est.warnings_",
    "simulation.md": "runs.estimates.error.isna().all()",
    "paper-study.md": "runs.estimates.error.isna().all() and (paired.rmse_ratio < 1).all()",
    "planning.md": "(runs.summary().bias.abs() < 3 * runs.summary().bias_se).all()",
}


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def test_the_readmes_example_is_a_part_of_the_guides():
    (example,) = examples.EXAMPLE.finditer((ROOT / "README.md").read_text("utf-8"))
    assert set(example[0].splitlines()) <= set(text_of("guide/effect.md").splitlines())


def as_case(page):
    marks = [] if page.name in QUICK_PAGES else [pytest.mark.thorough]
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize(
    "page", [as_case(page) for page in examples.WITH_EXAMPLES if page.name != "README.md"]
)
def test_examples_print_what_is_shown(page, tmp_path):
    last = len(examples.EXAMPLE.findall(page.read_text("utf-8")))
    for number, (example, printed, names) in enumerate(examples.run(page, tmp_path), 1):
        assert examples.agree(example["shown"] or "", printed), printed
        assert not any("dropped" in note for note in getattr(names.get("est"), "warnings_", []))
        assert number < last or eval(OUTCOMES[page.name], names)


def test_the_comparison_of_outputs_can_fail():
    assert examples.agree("ate  -2.01 0.10\n", "ate -1.99 0.11\n")
    for other in ("att -2.01 0.10\n", "ate 2.01 0.10\n", "ate -1.70 0.10\n", ""):
        assert not examples.agree("ate -2.01 0.10\n", other)


def test_a_small_number_cannot_hide_beside_a_large_one():
    assert not examples.agree("loss 5000.0 weight 0.30\n", "loss 5000.0 weight 0.60\n")
    table = "      mean    sd\nate   {}  {}\n".format
    assert examples.agree(table("0.01", "0.30"), table("0.11", "0.30"))
    assert not examples.agree(table("0.01", "0.30"), table("0.21", "0.30"))
    assert not examples.agree(table("9.01", "0.30"), table("9.01", "0.38"))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_guide_ends_in_how_to_read_the_result():
    for page in ROOT.glob("docs/guide/*.md"):
        assert re.findall("^## (.*)", page.read_text("utf-8"), re.M)[-1] == "How to read the result"


def test_the_reference_has_every_name_and_flag():
    for name in set(torch_brs.__all__) - {"learners"}:
        assert f"::: torch_brs.{name}\n" in text_of("reference/api.md")
    for name in torch_brs.learners.__all__:
        assert f"::: torch_brs.learners.{name}\n" in text_of("reference/learners.md")
    parser = argparse.ArgumentParser(conflict_handler="resolve")
    for command in (fit, predict, simulate, demo, check):
        command.add_arguments(parser)
    flags = set(re.findall(r"--[a-z-]+", parser.format_usage()))
    assert flags <= set(re.findall(r"--[a-z-]+", text_of("reference/command-line.md")))


@pytest.mark.parametrize(
    "call",
    [
        torch_brs.BRSDR,
        torch_brs.BRSDR.fit,
        torch_brs.BRSInstrument.fit,
        torch_brs.BRSDiD.fit,
        torch_brs.BRSSurvival.fit,
        torch_brs.BRSDose.fit,
        torch_brs.BRSQuantile.fit,
        torch_brs.BRSFunctional.fit,
        torch_brs.BRSRegressor,
        torch_brs.load,
        torch_brs.pool,
        torch_brs.predict_file,
        torch_brs.Prior,
        torch_brs.check,
        torch_brs.read_table,
        torch_brs.simulate,
        torch_brs.synthesize,
        *(getattr(torch_brs.learners, name) for name in torch_brs.learners.__all__),
    ],
    ids=lambda call: call.__name__,
)
def test_docstrings_name_every_parameter(call):
    documented = [call, *getattr(call, "__mro__", ())[1:]]
    documented = [each for each in documented if each.__module__.startswith("torch_brs")]
    words = set(re.findall(r"\w+", " ".join(inspect.getdoc(each) for each in documented)))
    assert set(inspect.signature(call).parameters) - {"self", "pooled"} <= words


@pytest.mark.parametrize(
    "owner",
    [
        *(each for name in torch_brs.__all__ if inspect.isclass(each := getattr(torch_brs, name))),
        Effect,
        Posterior,
        Runs,
    ],
    ids=lambda owner: owner.__name__,
)
def test_each_method_or_its_class_documents_its_parameters(owner):
    def named(text):
        """In backquotes, or in the list of parameters."""
        listed = re.findall(r"^(\w+(?:, \w+)*)$", text, re.M)
        return set(re.findall(r"\w+", " ".join(listed + re.findall("``(.*?)``", text))))

    ours = [each for each in owner.__mro__ if each.__module__.startswith("torch_brs")]
    results = [each for each in ours if each.__name__.endswith("Result")] or ours
    shared = named("\n".join(inspect.getdoc(each) or "" for each in results))
    undocumented = {}
    for name, method in inspect.getmembers(owner, inspect.isroutine):
        if not name.startswith(("_", "set_")) and any(name in vars(each) for each in ours):
            parameters = set(inspect.signature(method).parameters) - {"self"}
            undocumented[name] = parameters - named(inspect.getdoc(method) or "") - shared
    assert not {name: left for name, left in undocumented.items() if left}
