"""Stick-breaking: the probabilities of several arms as a chain of yes-or-no questions.

Break j is the probability of lying beyond arm j, for a row that is in none of the arms before it.
Tensors have the arm or the break as dimension 1.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad


def break_logits(log_odds: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Each break's logit and its variance, from the log odds of arms 1 and up against arm 0.

    Both are (replicate, arm − 1, row). The variance is the delta method's, for independent errors.
    """
    log_odds = pad(log_odds, (0, 0, 1, 0))
    variance = pad(variance, (0, 0, 1, 0))
    logits = []
    variances = []
    for arm in range(log_odds.shape[1] - 1):
        beyond = log_odds[:, arm + 1 :]
        logits.append(beyond.logsumexp(1) - log_odds[:, arm])
        variance_beyond = (beyond.softmax(1).square() * variance[:, arm + 1 :]).sum(1)
        variances.append(variance_beyond + variance[:, arm])
    return torch.stack(logits, 1), torch.stack(variances, 1)


def arm_probabilities(breaks: Tensor) -> Tensor:
    """The probability of each arm, from that of each break. They add up to 1."""
    first, *later = breaks.unbind(1)
    probabilities = [1 - first]
    remaining = first
    for beyond in later:
        probabilities.append(remaining * (1 - beyond))
        remaining = remaining * beyond
    return torch.stack([*probabilities, remaining], 1)
