"""A release's signatures, which it stored as text."""

import inspect
from functools import reduce

import torch_brs
import torch_brs.effects.effect
import torch_brs.simulation.runs


def _as_text(parameter):
    star = "*" if parameter.kind >= parameter.KEYWORD_ONLY else ""
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return f"{star}{parameter.name}{default}"


def parameters_of(name):
    call = reduce(getattr, name.split("."), torch_brs)
    return [_as_text(each) for each in inspect.signature(call).parameters.values()]


def keeps(then, now):
    """Whether each parameter has its name, place and default, and each new one has a default."""
    positional = [each for each in then if not each.startswith("*")]
    kept = now[: len(positional)] == positional and set(then) <= set(now)
    return kept and all("=" in each for each in set(now) - set(then))
