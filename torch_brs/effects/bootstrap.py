"""Bayesian-bootstrap weights, a block of draws at a time."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from brs_kernels.cpu.noise import STATE_WORDS, exponentials
from torch_brs._support import philox
from torch_brs._support.streams import Stream
from torch_brs._support.threads import in_parallel
from torch_brs.data.weights import Resampled

#: Threads pay beyond so many weights.
MANY_WEIGHTS = 2**21


def _mean_of_exponentials(exponential: Tensor, count: Tensor) -> Tensor:
    """Gamma(count)/count at the quantile of ``exponential``, by Wilson and Hilferty's cube."""
    normal = -torch.special.ndtri(exponential.double().clamp_min(1e-9).neg().exp())
    cube = (1 - 1 / (9 * count) + normal / (3 * count.sqrt())).clamp_min(0) ** 3
    return torch.where(count == 1, exponential, cube.float())


class Bootstrap:
    """Unnormalised Dirichlet(1, …, 1) weights, shared within a cluster, times the sample weights.

    A row that stands for ``count`` people gets the sum of as many weights.
    A draw's weights do not depend on how the draws are cut into blocks. Outcomes with other
    rows get the same weights at those that they share, from their ``joint`` units.
    """

    def __init__(
        self,
        streams: Sequence[Stream],
        chains: int,
        weight: Tensor,
        cluster: Tensor | None,
        count: Tensor | None = None,
        joint: Resampled | None = None,
    ) -> None:
        streams = [stream.child("bootstrap") for stream in streams]
        self.weight = None if bool((weight == 1).all()) else weight.float()[:, None, None]
        self.chains = chains
        self.cluster = cluster
        self.done = 0
        self.count = None if count is None or cluster is not None else count[:, None, None]
        #: For each replicate, the number of units that get a weight of their own.
        self.sizes = [weight.shape[1]] * len(weight)
        if cluster is not None:
            self.sizes = (cluster.amax(1) + 1).tolist()
        if joint is not None:
            self.cluster = torch.tensor(joint.unit, device=weight.device).expand_as(weight)
            self.count = None if joint.people is None else weight.new_tensor(joint.people)
            self.sizes = [joint.size] * len(weight)
        self.size = max(self.sizes)
        self.key = philox.keys(streams, chains, weight.device)
        self.state = np.concatenate([s.words(chains * STATE_WORDS) for s in streams])

    def of_chain(self, chain: int) -> Bootstrap:
        """One that makes only this chain's further weights."""
        own = copy.copy(self)
        own.chains = 1
        own.key = self.key[:, chain, None].contiguous()
        own.state = self.state.reshape(-1, self.chains, STATE_WORDS)[:, chain].copy()
        return own

    def _exponentials(self, count: int) -> Tensor:
        if self.key.device.type != "cpu":
            return self._exponentials_anywhere(count)
        state = self.state.reshape(-1, 1, STATE_WORDS)
        # A CPU draws in sequence, so a replicate with fewer clusters must draw fewer numbers.
        widths = np.repeat([16 * math.ceil(size / 16) for size in self.sizes], self.chains)
        out = np.empty((len(state), count, widths.max()), np.float32)

        def fill(k: int) -> None:
            if widths[k] == out.shape[2]:
                exponentials(state[k], out[k].reshape(1, -1))
            else:
                own = np.empty((1, count * widths[k]), np.float32)
                exponentials(state[k], own)
                out[k] = np.pad(own.reshape(count, -1), [(0, 0), (0, out.shape[2] - widths[k])])

        in_parallel(fill, zip(range(len(state))), out.size > MANY_WEIGHTS)
        return torch.from_numpy(out).unflatten(0, self.key.shape[:2])

    def _exponentials_anywhere(self, count: int) -> Tensor:
        draws = torch.arange(self.done, self.done + count, device=self.key.device)
        return -philox.uniforms(self.key, draws, self.size, 0, 0).log().transpose(1, 2)

    def next(self, count: int) -> Tensor:
        """(replicate, chain, draw, unit), float32."""
        weights = self._exponentials(count)[..., : self.size]
        self.done += count
        if self.count is not None:
            weights = _mean_of_exponentials(weights, self.count)
        if self.cluster is not None:
            weights = weights.gather(-1, self.cluster[:, None, None].expand(*weights.shape[:3], -1))
        return weights if self.weight is None else weights * self.weight
