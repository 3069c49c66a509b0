"""Random numbers for batched designs and methods."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import TYPE_CHECKING

from torch_brs._support.checks import is_tensor, whole_number
from torch_brs._support.streams import Stream

if TYPE_CHECKING:
    import torch
    from torch import Tensor


def _require(condition: Tensor, wanted: str) -> None:
    if not condition.all():
        raise ValueError(f"The design or the method drew from a distribution that needs {wanted}.")


class Random:
    """Random numbers for a batch. Each call gives a tensor (replicate, *shape), mostly of float64.

    A distribution's parameter is a number, or a tensor that begins with the replicate. Without a
    ``shape``, there is a draw for each of that tensor's entries.

    A replicate's numbers depend on the seed, its own number and the order of the calls. They are
    the same in any batch and on any device. A uniform has 23 random bits, so a normal stays within
    5.8 of 0.

    Attributes
    ----------
    device
        Where the tensors are, and where the design should make any others.
    """

    def __init__(self, stream: Stream, replicates: Sequence[int], device: torch.device) -> None:
        from torch_brs._support import philox  # late: these load torch
        from torch_brs.simulation import laws

        self.device = device
        self._philox = philox
        self._laws = laws
        self._key = philox.keys([stream], 1, device)
        self._replicates = self._key.new_tensor(replicates)
        self._calls = 0

    def _flat(self, shape: Sequence[int], call: int, turn: int = 0) -> Tensor:
        """Uniforms, rounded up to a multiple of four."""
        found = self._philox.uniforms(self._key, self._replicates, math.prod(shape), call, turn)
        return found[0, :, 0].double()

    def _shaped(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        return values[:, : math.prod(shape)].reshape(len(values), *shape)

    def _uniforms(self, shape: Sequence[int]) -> Callable[[], Tensor]:
        """Those of the next call. How many turns it takes does not change the later calls."""
        self._calls += 1
        call, turns = self._calls, count()
        return lambda: self._shaped(self._flat(shape, call, next(turns)), shape)

    def _parameters(self, shape: Sequence[int], *given: float | Tensor) -> list[Tensor]:
        """Each as (replicate, *shape). A tensor that has too few dimensions lacks the last ones."""
        replicates = len(self._replicates)
        values = [self._key.new_zeros((), dtype=self._laws.FLOAT) + each for each in given]
        if any(is_tensor(each) and each.ndim and len(each) != replicates for each in values):
            raise ValueError("A distribution's tensor of parameters must begin with the replicate.")
        whole = (replicates, *shape) if shape else max((k.shape for k in values), key=len)
        whole = whole or (replicates,)
        return [k.reshape(*k.shape, *[1] * (len(whole) - k.ndim)).expand(whole) for k in values]

    def uniform(self, *shape: int) -> Tensor:
        """Strictly between 0 and 1, in this ``shape`` for each replicate."""
        return self._uniforms(shape)()

    def normal(self, *shape: int) -> Tensor:
        """Standard normal, in this ``shape`` for each replicate."""
        self._calls += 1
        return self._shaped(self._philox.to_normal(self._flat(shape, self._calls)), shape)

    def logistic(self, *shape: int) -> Tensor:
        """Standard logistic, in this ``shape`` for each replicate."""
        return self.uniform(*shape).logit()

    def exponential(self, *shape: int) -> Tensor:
        """With a mean of 1, in this ``shape`` for each replicate."""
        return -self.uniform(*shape).log()

    def integers(self, high: int, *shape: int) -> Tensor:
        """From 0 to ``high`` − 1, as int64, in this ``shape`` for each replicate."""
        uniforms = self._uniforms(shape)
        finer = uniforms() + (uniforms() - 0.5) * 2.0**-23
        return (finer * whole_number("high", high, 1, 2**32)).long()

    def permutation(self, size: int) -> Tensor:
        """The numbers from 0 to ``size`` − 1 in a random order, as int64."""
        return self.integers(2**32, size).argsort(dim=1, stable=True)

    def bernoulli(self, probability: float | Tensor, *shape: int) -> Tensor:
        """1 with that ``probability`` and else 0, in any ``shape``."""
        (p,) = self._parameters(shape, probability)
        _require((p >= 0) & (p <= 1), "probabilities from 0 to 1")
        return (self.uniform(*p.shape[1:]) < p).double()

    def categorical(self, probabilities: Sequence[float] | Tensor, *shape: int) -> Tensor:
        """A place along the last dimension of the ``probabilities``, as int64, in any ``shape``."""
        listed = probabilities.unbind(-1) if is_tensor(probabilities) else probabilities  # type: ignore[union-attr]
        *first, last = self._parameters(shape, *listed)
        _require((sum(first, last) - 1).abs() < 1e-5, "probabilities that add up to 1")
        left = self.uniform(*last.shape[1:])
        chosen = (0 * left).long()
        for p in first:
            left = left - p
            chosen += left > 0
        return chosen

    def binomial(self, trials: int | Tensor, probability: float | Tensor, *shape: int) -> Tensor:
        """The successes in so many ``trials`` with that ``probability``, in any ``shape``."""
        n, p = self._parameters(shape, trials, probability)
        _require((n >= 0) & (n % 1 == 0), "whole numbers of trials")
        _require((p >= 0) & (p <= 1), "probabilities from 0 to 1")
        return self._laws.binomial(n, p, self._uniforms(p.shape[1:]))

    def poisson(self, rate: float | Tensor, *shape: int) -> Tensor:
        """Counts whose mean is the ``rate``, in any ``shape``."""
        (mean,) = self._parameters(shape, rate)
        _require((mean >= 0) & mean.isfinite(), "a finite rate of 0 or more")
        return self._laws.poisson(mean, self._uniforms(mean.shape[1:]))

    def gamma(self, concentration: float | Tensor, *shape: int) -> Tensor:
        """With that ``concentration`` as its shape parameter and a rate of 1, in any ``shape``."""
        (a,) = self._parameters(shape, concentration)
        _require((a > 0) & a.isfinite(), "a finite parameter above 0")
        return self._laws.log_gamma(a, self._uniforms(a.shape[1:])).exp()

    def beta(self, a: float | Tensor, b: float | Tensor, *shape: int) -> Tensor:
        """With the mean ``a`` / (``a`` + ``b``), in any ``shape``."""
        first, second = self._parameters(shape, a, b)
        _require((first > 0) & (second > 0) & (first + second).isfinite(), "finite a and b above 0")
        return self._laws.beta(first, second, self._uniforms(first.shape[1:]))

    def chi_square(self, freedom: float | Tensor, *shape: int) -> Tensor:
        """With so many degrees of ``freedom``, in any ``shape``."""
        return 2 * self.gamma(freedom / 2, *shape)

    def student_t(self, freedom: float | Tensor, *shape: int) -> Tensor:
        """With so many degrees of ``freedom``, in any ``shape``."""
        (df,) = self._parameters(shape, freedom)
        return self.normal(*df.shape[1:]) / (self.chi_square(df) / df).sqrt()
