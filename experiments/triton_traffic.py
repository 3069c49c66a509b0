"""Count the Triton kernels' launches, and the bytes that they load and store, in the interpreter.

    python experiments/triton_traffic.py

The bytes are those asked for, per unit, chain and kept iteration, over a cycle of the three mixing
moves. Caches and whole cache lines are not modelled.
"""

import os
from collections import Counter
from typing import Any

import pandas as pd
import torch

import pages
from torch_brs import Prior
from torch_brs._support.streams import Stream
from torch_brs.synthesis.model import FAMILIES, Settings, build_model
from torch_brs.synthesis.moves import schedule
from torch_brs.synthesis.state import initial_state

ROWS = 128
counts: Counter[str] = Counter()


def count(owner: Any, name: str, label: str, size: Any) -> None:
    original = getattr(owner, name)

    def counted(self: Any, *arguments: Any, **options: Any) -> Any:
        counts[label] += size(*arguments)
        return original(self, *arguments, **options)

    setattr(owner, name, counted)


def main() -> None:
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when it is imported
    from triton.runtime.interpreter import InterpreterBuilder

    from speed import synthetic
    from torch_brs.synthesis.backends.triton_backend import TritonSampler

    def size(pointer: Any, mask: Any) -> int:
        return int(mask.data.sum()) * pointer.get_element_ty().primitive_bitwidth // 8

    count(InterpreterBuilder, "create_masked_load", "bytes loaded", lambda p, m, *_: size(p, m))
    count(InterpreterBuilder, "create_masked_store", "bytes stored", lambda p, v, m, *_: size(p, m))
    count(TritonSampler, "launch", "launches", lambda *_: ROWS)
    rows = {}
    moves = schedule(Prior(), True)
    for family in FAMILIES:
        inputs = synthetic(1, ROWS, family, "cpu")
        everyone = torch.ones(1, ROWS, dtype=torch.bool)
        problem = build_model(*inputs, everyone, family, Settings(), [Stream(0)]).problem
        counts.clear()
        TritonSampler(problem, initial_state(problem, 1)).start(moves, True, None)
        rows[family] = {name: total / ROWS / len(moves) for name, total in counts.items()}
    table = pd.DataFrame(rows).T.rename_axis("family")
    pages.publish("triton_traffic", table, "performance.md", table)
    print(table)


if __name__ == "__main__":
    main()
