"""A study's methods, as the user gave them and as they are run and stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torch_brs._support.checks import listing, one_of
from torch_brs.estimators.question import QuestionEstimator
from torch_brs.simulation.batched import Batched
from torch_brs.simulation.catalog import CLASSICAL, DESIGNS, USUAL_SINGLES, Design
from torch_brs.simulation.fingerprint import describe

#: Options of ``BRSDR`` that the study decides for all its methods.
STUDY_OPTIONS = ("seed", "device", "progress", "memory_gb")
#: The methods that are a ``BRSDR`` with these options.
PRESETS: dict[str, dict[str, str]] = {"brs": {}, "brs-quick": {"preset": "quick"}}


def name_methods(methods: Any, design: Design) -> dict[str, Any]:
    if methods is None:
        methods = [*design.singles, "sa", "sic", "bma", "brs-paper"]
    if isinstance(methods, Mapping):
        return {str(name): method for name, method in methods.items()}
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",")]
    named = {}
    for method in methods if isinstance(methods, Sequence) else [methods]:
        name = method if isinstance(method, str) else getattr(method, "__name__", None)
        name = name or type(method).__name__
        if name in named:
            raise ValueError(f"Two methods are called {name!r}. Pass a dict from names to methods.")
        named[name] = method
    return named


def _check_columns(method: QuestionEstimator, design: Design) -> None:
    """The built-in designs have only covariates, an outcome and a treatment."""
    further = set(method._needs) - {"y", "treatment"} or {"truth for its estimands"}
    if design in DESIGNS.values():
        raise ValueError(
            f"This design has no {listing(sorted(further))}, without which "
            f"{type(method).__name__} does not run. Write a design whose Sample has it."
        )


def resolve(method: Any, design: Design, backend: str) -> Any:
    if hasattr(method, "get_params") and hasattr(method, "effect"):
        if isinstance(method, QuestionEstimator):
            _check_columns(method, design)
            return method
        chosen = method.get_params(deep=False)
        chosen["backend"] = backend if chosen["backend"] == "auto" else chosen["backend"]
        return {name: value for name, value in chosen.items() if name not in STUDY_OPTIONS}
    if callable(method) or isinstance(method, Batched):
        return method
    names = [*design.singles, *USUAL_SINGLES, "sa", "sic", "bma", "brs-paper", *PRESETS, *CLASSICAL]
    one_of("A method's name", method, dict.fromkeys(names))
    return {"backend": backend} | PRESETS[method] if method in PRESETS else method


def user_settings(method: Any) -> Any:
    """What the user chose. Defaults are left out, so that new options cannot lock a folder."""
    if not (hasattr(method, "get_params") and hasattr(method, "effect")):
        return describe(method)
    chosen, default = (describe(each.get_params(deep=False)) for each in (method, type(method)()))
    harmless = *STUDY_OPTIONS, "strict"
    own = {k: v for k, v in chosen.items() if v != default[k] and k not in harmless}
    has_a_question = isinstance(method, QuestionEstimator)
    return own | {"class": type(method).__name__} if has_a_question else own
