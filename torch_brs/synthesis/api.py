"""``synthesize``: the synthesis alone, on arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support import memory, on_gpu
from torch_brs._support.checks import one_of, warn_of
from torch_brs._support.process import leaving_no_trace
from torch_brs._support.progress import showing, stage
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import moments
from torch_brs.synthesis.backends.choice import check_backend, choose_device
from torch_brs.synthesis.driver import footprint, sample, snapshot_count
from torch_brs.synthesis.model import FAMILIES, Model, Settings, build_model
from torch_brs.synthesis.posterior import Recorder
from torch_brs.synthesis.priors import Prior


@dataclass(frozen=True)
class Posterior:
    """The result of ``synthesize``. ``…`` stands for the leading dimensions of its input.

    Attributes
    ----------
    fitted_mean, fitted_sd
        (…, n): the blend η, in y's units or in logits.
    weight
        (…, chain, draw, J + 1): the average weights β̄, the intercept first.
    field_variance
        (…, chain, draw, J + 1): τ², for the standardised outcome.
    range
        (…, chain, draw, J + 1): ψ.
    noise_variance
        (…, chain, draw): σ² in y's units, for the Gaussian family.
    fitted_draws
        (…, chain, draw, n): every draw of η, with ``keep_draws``.
    row_weight, row_weight_sd
        (…, n, J + 1): the posterior mean and SD of each row's own weights, the intercept first.
    """

    fitted_mean: Tensor
    fitted_sd: Tensor
    weight: Tensor
    field_variance: Tensor
    range: Tensor
    noise_variance: Tensor | None = None
    fitted_draws: Tensor | None = None
    row_weight: Tensor | None = None
    row_weight_sd: Tensor | None = None


def _tensor(name: str, values: Any, device: torch.device) -> Tensor:
    try:
        if not isinstance(values, Tensor):
            values = torch.from_numpy(np.array(values, dtype=np.float64))
        return values.detach().to(device, torch.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers ({error}). Encode categories first; "
            "pad data sets of unequal size and pass mask."
        ) from None


def _check(X: Tensor, y: Tensor, mean: Tensor, var: Tensor, mask: Tensor, family: str) -> None:
    rows = y.shape
    fits = X.shape[:-1] == mean.shape[:-1] == mask.shape == rows and var.shape == mean.shape
    if not (fits and y.dim() and X.numel() and mean.numel()):
        found = {"X": X, "y": y, "mean": mean, "var": var, "mask": mask}
        raise ValueError(
            "The shapes must be X (..., n, q), y and mask (..., n), mean and var (..., n, J); got "
            + ", ".join(f"{name} {tuple(value.shape)}" for name, value in found.items())
        )
    for name, values in (("X", X), ("y", y[mask]), ("mean", mean), ("var", var)):
        if bad := int((~values.isfinite()).sum()):
            raise ValueError(
                f"{name} has {bad} missing or infinite values. Remove or replace them."
            )
    if (var < 0).any():
        raise ValueError("var has negative values. Pass variances, which may be 0.")
    if family == "bernoulli" and not ((y == 0) | (y == 1))[mask].all():
        raise ValueError("With family='bernoulli', y must be 0 or 1. Recode it.")
    if int(mask.sum(-1).min()) < 2:
        raise ValueError("Every data set needs at least 2 fitted rows. Check y's shape and mask.")


def _check_scale(name: str, values: Tensor, mask: Tensor) -> None:
    """The sampler rounds its inputs and works in float32, which needs sizes not far from 1."""
    if moments(values, mask)[1].amax(-1).min() < 1e-2 or values.abs().max() > 1e4:
        raise ValueError(
            f"With standardize=False, {name} must have a spread of at least 0.01 and values within "
            "±10,000. Rescale it, or let it be standardised."
        )


def _summarise(model: Model, points: Tensor, settings: Settings, keep: bool) -> dict[str, Tensor]:
    recorder = Recorder(model, settings)
    kept = []
    origin = total = squares = model.scale.new_zeros(len(model.scale), model.problem.rows)
    snapshots = snapshot_count(model.problem.rows, settings.chains)
    for (block,), fields in sample([model], settings, snapshots):
        if not recorder.done:
            origin = block.eta[:, 0, 0].clone()  # sums about a first draw lose no precision
        recorder.add(block, fields[0] if fields else None)
        if keep:
            kept.append(block.eta.clone())
        deviation = block.eta.flatten(1, 2).sub_(origin.unsqueeze(1))
        total = total + deviation.sum(1)
        squares = squares + deviation.square_().sum(1)
    count = settings.chains * settings.draws
    centre = model.centre.unsqueeze(1)
    scale = model.scale.unsqueeze(1)
    variance = (squares - total.square() / count).clamp_min(0) / max(count - 1, 1)
    result = recorder.parameters()
    result["fitted_mean"] = centre + scale * (origin + total / count)
    result["fitted_sd"] = scale * variance.sqrt()
    result["row_weight"], weight_variance = recorder.fields().weight_moments(points)
    result["row_weight_sd"] = weight_variance.sqrt()
    if keep:
        result["fitted_draws"] = centre[..., None, None] + scale[..., None, None] * torch.cat(
            kept, 2
        )
    return result


@leaving_no_trace()
def synthesize(
    X: Any,
    y: Any,
    mean: Any,
    var: Any,
    family: str = "gaussian",
    *,
    prior: Prior | None = None,
    neighbors: int = 10,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 500,
    seed: int | None = None,
    backend: str = "auto",
    device: Any = None,
    mask: Any = None,
    kernel: Any = "exponential",
    standardize: bool = True,
    mixing_moves: bool = True,
    keep_draws: bool = False,
    memory_gb: float | None = None,
    progress: bool = False,
    strict: bool = False,
) -> Posterior:
    """Blend J learners' predictions of y with weights that vary smoothly in X.

    Parameters
    ----------
    X, y, mean, var
        Covariates (…, n, q), the outcome (…, n), and the learners' means and variances (…, n, J).
        Leading dimensions are separate data sets.
    family
        ``"gaussian"``, or ``"bernoulli"`` for y in {0, 1} with a logit link.
    prior, neighbors, chains, warmup, draws, seed, backend, progress, strict
        As for ``BRSDR``.
    mask
        (…, n), true for the rows to fit, so that data sets may differ in size. The other rows
        are predicted, and their y is not read.
    device
        Where to run. The default is X's device if it is a tensor, otherwise the CPU.
    kernel
        ``"exponential"``, ``"matern32"``, ``"matern52"`` or a gpytorch kernel.
    standardize
        Centre and scale X's columns and, for the Gaussian family, y and the predictions with it.
    mixing_moves
        Add the moves on whole fields to the paper's steps. The posterior is the same.
    keep_draws
        Also return every draw of η, which takes chains × draws × n memory.
    memory_gb
        The budget from which the number of data sets run at once is chosen.
    """
    one_of("family", family, FAMILIES)
    prior = Prior() if prior is None else prior
    settings = Settings(prior, neighbors, chains, warmup, draws, kernel, backend, mixing_moves)
    with on_gpu.using(backend, strict) as passed_over:
        where = choose_device(device or (X.device if isinstance(X, Tensor) else "cpu"), backend)
    check_backend(backend, where)
    named = {"X": X, "y": y, "mean": mean, "var": var}
    X, y, mean, var = (_tensor(name, values, where) for name, values in named.items())
    mask = (
        torch.ones_like(y, dtype=torch.bool) if mask is None else _tensor("mask", mask, where) != 0
    )
    _check(X, y, mean, var, mask, family)
    lead = y.shape[:-1]
    rows = y.shape[-1]
    X, y, mean, var, mask = (t.reshape(-1, *t.shape[len(lead) :]) for t in (X, y, mean, var, mask))
    if standardize:
        centre, scale = moments(X, mask.unsqueeze(-1))
        X = (X - centre) / scale
    else:
        _check_scale("X", X, mask.unsqueeze(-1))
        _check_scale("y", y.masked_fill(~mask, 0).unsqueeze(-1), mask.unsqueeze(-1))

    each = footprint(rows, X.shape[-1], mean.shape[-1], settings, backend != "torch")
    size = memory.batch_size(each + 16 * keep_draws * chains * draws * rows, where, memory_gb)
    root = Stream.root(seed)
    parts = []
    with showing(progress), on_gpu.using(backend, strict) as fallbacks:
        for start in range(0, len(y), size):
            streams = [root.child(r) for r in range(start, min(start + size, len(y)))]
            x, response, a, b, fitted = (t[start : start + size] for t in (X, y, mean, var, mask))
            with stage(len(streams) / len(y), "Sampling"):
                model = build_model(
                    x, response, a, b, fitted, family, settings, streams, standardize
                )
                parts.append(_summarise(model, x, settings, keep_draws))
    warn_of(passed_over + fallbacks)
    joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return Posterior(**{name: t.view(*lead, *t.shape[1:]) for name, t in joined.items()})
