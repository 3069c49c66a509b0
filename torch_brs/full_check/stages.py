"""The stages, in their order."""

from __future__ import annotations

from typing import NamedTuple


class Stage(NamedTuple):
    #: Its function from a ``Setting`` to ``Tests``, which only the stage's own processes import.
    function: str
    #: Its part of the budget, and of a rehearsal's. It also gets what earlier stages have left.
    shares: tuple[int, int]
    #: The most processes that share out its tests. A stage that times anything has one.
    processes: int = 1
    #: Whether the closing table only counts the tests that passed.
    is_counted: bool = False
    #: Whether a rehearsal runs it in Triton's interpreter.
    is_interpreted: bool = False


def _ours(name: str) -> str:
    return f"torch_brs.full_check.{name}"


STAGES = {
    "machine": Stage(_ours("machine:tests"), (25, 25)),
    "compile": Stage(_ours("kernels:compiling"), (110, 130), 16, True, True),
    "kernels": Stage(_ours("kernels:at_real_sizes"), (50, 90), 2, True, True),
    "study": Stage(_ours("studies:in_batches"), (80, 35)),
    "cpu": Stage(_ours("studies:on_all_cores"), (35, 35)),
    "profile": Stage(_ours("profile:tests"), (65, 45)),
    "plasmode": Stage(_ours("studies:on_a_plasmode"), (35, 30)),
    "estimators": Stage(_ours("estimators:each_kind"), (50, 70), 6, True),
    "large": Stage(_ours("estimators:on_many_rows"), (30, 20)),
}
