"""What training went through: which decay won, and whether the networks converged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.notes import CAUTION, MINOR, Note
from torch_brs._support.tensors import to_numpy
from torch_brs.learners.neural.training import History, Schedule
from torch_brs.learners.protocol import NotConverged, Task

#: A loss this many times the untrained network's, or 1 if that is more, has diverged.
DIVERGED = 10.0
#: Training ended too soon if its second half brought either of these pairs of shares: of all that
#: training gained, and of the loss that is left. Settling as the rate falls brings less.
LATE_SHARES = ((0.12, 0.02), (0.04, 0.5))


def _too_high(loss: Tensor, untrained: Tensor) -> Tensor:
    return ~(loss < DIVERGED * untrained.clamp_min(1.0))


def ranked_candidates(history: History, members: int) -> tuple[Tensor, Tensor]:
    """Each fit's losses on its members' held-out rows in rising order, and whose they are.

    Both are (copy, rank), and the same for all members of a fit.
    """
    by_fit = history.kept_loss.unflatten(0, (-1, members)).mean(1)
    losses, candidates = by_fit.repeat_interleave(members, 0).sort(dim=1, stable=True)
    return losses, candidates


def pick(values: Tensor, candidates: Tensor) -> Tensor:
    """From (copy, candidate, …) to (copy, rank, …)."""
    copies = torch.arange(len(values), device=values.device).unsqueeze(1)
    return values.detach()[copies, candidates]


@dataclass(frozen=True)
class Curves:
    """Of the networks with the best decay. Arrays are (replicate, network, check) unless stated."""

    steps: list[int]
    training: np.ndarray  #: NaN at the start, and once a network has stopped
    validation: np.ndarray
    decay: np.ndarray  #: (replicate, network)
    diverged: np.ndarray  #: (replicate, network)
    squared_error: bool  #: whether the loss is half the standardised squared error

    @classmethod
    def of(
        cls, history: History, members: int, schedule: Schedule, task: Task, own_loss: bool = False
    ) -> Curves:
        """A network that kept no usable weights fails the learner."""
        best = ranked_candidates(history, members)[1][:, :1]
        chosen = History._make(pick(part, best).squeeze(1) for part in history)
        untrained = chosen.validation[:, :1]
        if _too_high(chosen.kept_loss.unsqueeze(1), untrained).any():
            raise NotConverged("training diverged; lower the learning rate")
        checks = torch.arange(len(schedule.checks), device=untrained.device)
        unmade = checks >= chosen.checks_made.unsqueeze(1)
        astray = _too_high(chosen.training, untrained) | ~chosen.validation.isfinite()
        diverged = (astray & ~unmade)[:, 1:].any(1)
        training, validation = (each.masked_fill(unmade, torch.nan) for each in chosen[:2])
        parts = (training, validation, chosen.decay, diverged)
        arrays = [to_numpy(part.unflatten(0, (len(task.y), -1))) for part in parts]
        squared_error = task.family == "gaussian" and not own_loss
        return cls(schedule.checks, arrays[0], arrays[1], arrays[2], arrays[3], squared_error)

    def _still_improving(self, replicate: int) -> bool:
        """Judged by the networks' best loss so far, on average, at the start, middle and end."""
        best = np.fmin.accumulate(self.validation[replicate], -1).mean(0)
        middle = best[np.searchsorted(self.steps, self.steps[-1] / 2, "right") - 1]
        late_gain = middle - best[-1]
        return any(
            late_gain > max(of_gain * (best[0] - best[-1]), of_loss * abs(best[-1]))
            for of_gain, of_loss in LATE_SHARES
        )

    def trouble(self, replicate: int) -> Note | None:
        """The rest of a note that begins with the learner's name."""
        if count := self.diverged[replicate].sum():
            return Note(
                "network_diverged",
                CAUTION,
                f"diverged in {count} of its {self.diverged.shape[1]} networks, whose loss ran "
                "away during training. Lower its learning_rate.",
            )
        if self._still_improving(replicate):
            return Note(
                "network_unfinished",
                MINOR,
                f"was still improving when training ended, after {self.steps[-1]:,} steps. Give it "
                "more steps or a higher learning_rate.",
            )
        return None

    def table(self, replicate: int, scale: float) -> pd.DataFrame:
        """A row for each network and check, with a squared error in the outcome's units."""
        factor = 2 * scale**2 if self.squared_error else 1.0
        networks = np.arange(self.decay.shape[1]).repeat(len(self.steps))
        columns = {
            "network": networks,
            "step": np.tile(self.steps, self.decay.shape[1]),
            "training": factor * self.training[replicate].ravel().astype(float),
            "validation": factor * self.validation[replicate].ravel().astype(float),
            "weight_decay": self.decay[replicate][networks].astype(float),
        }
        return pd.DataFrame(columns).dropna(how="all", subset=["training", "validation"])
