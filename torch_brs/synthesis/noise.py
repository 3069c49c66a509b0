"""An iteration's noise on the device, for the torch and Triton back ends."""

from __future__ import annotations

import torch
from torch import Tensor

from brs_kernels import layout
from torch_brs._support import philox
from torch_brs.synthesis.state import Noise, Problem

#: Marsaglia and Tsang's method accepts over 95% of its attempts, so all fail once in 10^8 draws.
GAMMA_ATTEMPTS = 6


def standard_gamma(shape: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
    """Gamma(shape) from ``normal`` (…, attempt) and ``uniform`` (…, attempt + 1), in float64."""
    d = (shape + 2 / 3).unsqueeze(-1)  # draw with shape + 1, which is valid for any shape
    x = normal.double()
    u = uniform.double()
    cube = (1 + x / torch.sqrt(9 * d)).clamp_min(1e-30) ** 3
    accepted = u[..., :-1].log() < x.square() / 2 + d * (1 - cube + cube.log())
    first = accepted & (accepted.cumsum(-1) == 1)
    factor = torch.where(accepted.any(-1), (cube * first).sum(-1), 1.0)
    return d.squeeze(-1) * factor * u[..., -1] ** (1 / shape)


class NoiseSource:
    """Noise as a function of (replicate's stream, chain, iteration, unit)."""

    def __init__(self, problem: Problem, chains: int) -> None:
        self.problem = problem
        streams = [stream.child("noise") for stream in problem.streams]
        self.key = philox.keys(streams, chains, problem.mean.device)
        self.shapes = [shape.view(-1, 1, 1, 1) for shape in problem.gamma_shapes()]

    def scalars(self, first: int, count: int) -> Tensor:
        """(iteration, replicate, chain, row, field) for ``count`` iterations from ``first``."""
        fields = len(self.problem.level_mean)
        device = self.key.device
        steps = torch.arange(first, first + count, device=device).repeat_interleave(fields)
        rows = torch.arange(fields, device=device).repeat(count)
        uniform = philox.uniforms(self.key, rows, 40, steps, layout.SCALAR_STREAM)
        uniform = uniform.unflatten(1, (count, fields))
        normal = philox.to_normal(uniform[..., :18])
        uniform = uniform[..., 18:]
        move_normal, *normals = normal.split(GAMMA_ATTEMPTS, -1)
        plain, *tests = uniform.split([8, GAMMA_ATTEMPTS + 1, GAMMA_ATTEMPTS + 1], -1)
        gammas = [standard_gamma(*each).float() for each in zip(self.shapes, normals, tests)]
        scalars = torch.cat([move_normal, plain, torch.stack(gammas, -1)], -1)
        return scalars.permute(1, 0, 3, 4, 2).contiguous()

    def iteration(self, step: int, scalars: Tensor, keep: bool) -> Noise:
        problem = self.problem
        fields = len(self.problem.level_mean)
        units = problem.response.shape[1]
        sites = problem.graph.site_real.shape[1]

        def uniforms(rows: int, width: int, purpose: int) -> Tensor:
            index = torch.arange(rows, device=self.key.device)
            return philox.uniforms(self.key, index, width, step, purpose)

        unit = philox.to_normal(uniforms(units, 2 * fields + 3, layout.UNIT_STREAM))
        terms = layout.PG_TERMS if problem.bernoulli else 0
        targets = problem.targets.place.shape[1] if keep else 0
        target = philox.to_normal(uniforms(targets, 2 * fields, layout.TARGET_STREAM))
        return split_noise(
            unit, -uniforms(units, terms, layout.PG_STREAM).log(), target, scalars, sites
        )


def split_noise(
    unit: Tensor, exponential: Tensor, target: Tensor, scalars: Tensor, sites: int
) -> Noise:
    """Name the columns of the normals that were drawn for each unit and for each target."""
    k = scalars.shape[-1]
    return Noise(
        weights=unit[:, :sites, :, :k],
        latent=unit[..., k : 2 * k],
        weights_error=unit[..., 2 * k],
        latent_error=unit[..., 2 * k + 1],
        tail=unit[..., 2 * k + 2],
        exponential=exponential,
        target_weights=target[..., :k],
        target_latent=target[..., k : 2 * k],
        scalars=scalars,
    )
