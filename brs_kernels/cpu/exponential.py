"""An exponential in float64 that is only sums and products, so that it runs in vectors."""

from __future__ import annotations

from typing import Any

from brs_kernels.cpu.jit import inline

#: Callers cut their argument here, where the result is 4e-18.
FAR = 40.0


@inline
def exp_minus(x: Any) -> Any:
    """exp(−x) for 0 ≤ x ≤ FAR, to within 1e-14: a series at x/64, squared six times."""
    r = x * (-1 / 64)
    value = 1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800)))
    value = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * value))
    value = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * value)))
    for _ in range(6):
        value = value * value
    return value
