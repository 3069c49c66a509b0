"""What is kept of a synthesis: traces, and snapshots of the fields for new points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from brs_kernels import layout
from torch_brs._support.tensors import median, take
from torch_brs.nngp.factors import Correlation, at_ranges, interpolate, interpolate_at_ranges
from torch_brs.nngp.graph import condition
from torch_brs.synthesis.anchor import Anchor
from torch_brs.synthesis.model import Model, Settings, with_intercept
from torch_brs.synthesis.state import Block, place_rows


@dataclass(frozen=True)
class Fields:
    """Posterior draws of the weight fields, enough to evaluate the synthesis anywhere."""

    sites: Tensor  #: (replicate, site, q)
    site_real: Tensor  #: (replicate, site)
    ranges: Tensor  #: (replicate, range)
    weights: Tensor  #: (replicate, site, snapshot, field)
    trace: Tensor  #: (replicate, snapshot, trace row, field)
    centre: Tensor  #: (replicate,)
    scale: Tensor  #: (replicate,)
    neighbors: int
    kernel: Any
    anchor: Anchor | None = None

    def weights_at(
        self, points: Tensor, skip: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For a block of rows at a time: the mean and variance of β given each snapshot.

        Both are (replicate, row, snapshot, field). ``skip`` is as for ``condition``.
        """
        correlation = Correlation(self.kernel, points.device)
        index = self.trace[:, :, layout.TRACE_RANGE].long()
        level, variance = (
            self.trace[:, None, :, row].contiguous()
            for row in (layout.TRACE_LEVEL, layout.TRACE_FIELD_VARIANCE)
        )
        near, table = condition(
            self.sites, self.site_real, self.ranges, points, self.neighbors, correlation, skip
        )
        step = max(1, 2**20 // index.numel())
        for start in range(0, points.shape[1], step):
            rows = slice(start, start + step)
            field = interpolate_at_ranges(self.weights, near[:, rows], table[:, rows], index)
            unexplained = at_ranges(table[:, rows, -1].square(), index)
            yield rows, field.add_(level), unexplained.mul_(variance)

    def _beta_moments(self, points: Tensor, with_variance: bool) -> tuple[Tensor, Tensor | None]:
        """The mean of β, and the variance of the plain weights, (replicate, row, field).

        The weights are linear in β, whose fields are independent given a snapshot.
        """
        fields = self.weights.shape[-1]
        basis = torch.eye(fields + 1, fields, device=points.device).expand(len(points), -1, -1)
        slopes = self._plain(basis)[:, :-1] - self._plain(basis)[:, -1:]
        means, variances = [], []
        for _, beta, spread in self.weights_at(points):
            means.append(beta.mean(2))
            if with_variance:
                deviations = (beta - means[-1].unsqueeze(2)).flatten(1, 2) @ slopes
                between = deviations.square_().view_as(beta).mean(2)
                variances.append(between + spread.mean(2) @ slopes.square())
        return torch.cat(means, 1), torch.cat(variances, 1) if variances else None

    def _plain(self, beta: Tensor) -> Tensor:
        return beta if self.anchor is None else self.anchor.plain_weights(beta)

    def weight_moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the intercept and of each learner's weight."""
        beta, variance = self._beta_moments(points, True)
        assert variance is not None
        return self._plain(beta), variance

    def blend_moments(self, points: Tensor, with_variance: bool) -> Tensor:
        """The posterior mean of η is linear in the learners' means, in the outcome's units.

        This is its intercept and then their weights, (replicate, moment, row, field).
        """
        beta, variance = self._beta_moments(points, with_variance)
        beta = beta.double()
        intercept = self.scale.view(-1, 1, 1) * beta[..., :1]
        if self.anchor is None:
            weights = beta[..., 1:]
            intercept += self.centre.view(-1, 1, 1) * (1 - weights.sum(-1, True))
        else:
            weights = self.anchor.plain_weights(beta)[..., 1:]
            departing = (beta[..., 1:] * self.anchor.leverage).sum(-1, True)
            intercept += self.anchor.intercept * (1 - departing)
        mean = torch.cat([intercept, weights], -1)
        return mean.unsqueeze(1) if variance is None else torch.stack([mean, variance.to(mean)], 1)

    def predict(self, points: Tensor, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of η given each snapshot, (replicate, row, snapshot).

        ``mean`` and ``var`` (replicate, row, learner) are the learners', in the outcome's units.
        """
        centre = self.centre.view(-1, 1, 1)
        scale = self.scale.view(-1, 1, 1)
        if self.anchor is None:
            mean = mean - centre
        else:
            centre = self.anchor.blend(mean)
            mean, var = self.anchor.departures(mean, var)
        a = with_intercept(mean / scale, 1.0)
        b = with_intercept(var / scale.square(), 0.0)
        blocks = [
            blend(beta, spread, a[:, rows], b[:, rows])
            for rows, beta, spread in self.weights_at(points)
        ]
        means, variances = (torch.cat(parts, 1) for parts in zip(*blocks))
        return centre + scale * means, scale.square() * variances


def blend(beta: Tensor, spread: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of Σ β·f, for independent β and f with these means and variances."""

    def total(by_snapshot: Tensor, by_row: Tensor) -> Tensor:
        return (by_snapshot @ by_row.unsqueeze(-1)).squeeze(-1)

    return total(beta, a), total(spread, a.square() + b) + total(beta.square(), b)


class Recorder:
    """Collects one model's traces and snapshots as its blocks arrive."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model = model
        self.settings = settings
        # Allocated once: small pieces kept from every block would pin the heap between large ones.
        lead = len(model.scale), settings.chains, settings.draws
        self.trace = model.problem.mean.new_empty(
            *lead, layout.TRACE_ROWS, len(model.problem.level_mean)
        )
        self.done = 0
        self.snapshots: list[tuple[Tensor, Tensor]] = []

    def add(self, block: Block, weights: Tensor | None) -> None:
        begin = self.done
        self.done = self.done + block.trace.shape[2]
        self.trace[:, :, begin : self.done] = block.trace
        if weights is not None:
            self.snapshots.append((weights, self.trace[:, :, self.done - 1]))

    def parameters(self) -> dict[str, Tensor]:
        """Draws (replicate, chain, draw, …) of β̄, τ², ψ and, in the outcome's units, σ²."""
        trace = self.trace
        problem = self.model.problem
        index = trace[..., layout.TRACE_RANGE, :].long()
        level = trace[..., layout.TRACE_LEVEL, :]
        draws = {
            "weight": self.model.plain_weights(level.flatten(1, 2)).view(level.shape),
            "field_variance": trace[..., layout.TRACE_FIELD_VARIANCE, :],
            "range": problem.graph.ranges.gather(1, index.flatten(1)).view(index.shape),
        }
        if not problem.bernoulli:
            unit = self.model.scale.square().view(-1, 1, 1)
            draws["noise_variance"] = trace[..., layout.TRACE_NOISE_VARIANCE, 0] * unit
        return draws

    def latent_variance(self) -> Tensor | None:
        """What the learners' own variances add to that of η, (replicate, row), if draws lack it."""
        model = self.model
        if model.latent_sd is None:
            return None
        squares = self.trace[..., layout.TRACE_LEVEL, :].double().square().mean((1, 2))
        total = (model.latent_sd.double().square() * squares.unsqueeze(1)).sum(-1)
        return total * model.scale.square().unsqueeze(1)

    def mean_weights(self) -> Tensor:
        """The posterior mean of β at every row, (replicate, row, field), from the snapshots.

        A row that is no fitted site is interpolated at each field's median range.
        """
        graph = self.model.problem.graph
        targets = self.model.problem.targets
        fields = self.fields()
        mean = fields.weights.mean(2)
        typical = median(fields.trace[:, :, layout.TRACE_RANGE]).long()
        weight = at_ranges(targets.weight, typical)[:, :, :-1, 0]
        inside = take(mean, graph.unit_site)
        outside = interpolate(mean, targets.neighbors, weight)
        rows = place_rows(self.model.problem, inside, outside)
        level = fields.trace[:, :, layout.TRACE_LEVEL].mean(1, keepdim=True)
        return self.model.plain_weights(rows + level)

    def fields(self) -> Fields:
        model = self.model
        graph = self.model.problem.graph
        if len(self.snapshots) > 1:  # joined once, which also frees the pieces
            pieces, steps = zip(*self.snapshots)
            self.snapshots = [(torch.cat(pieces, 2), torch.cat(steps, 1))]
        weights, trace = self.snapshots[0]
        return Fields(
            sites=graph.points,
            site_real=graph.site_real,
            ranges=graph.ranges,
            weights=weights,
            trace=trace,
            centre=model.centre,
            scale=model.scale,
            neighbors=graph.columns.shape[-1] - 1,
            kernel=self.settings.kernel,
            anchor=model.anchor,
        )
