"""The direction of a score whose steps confound."""

import numpy as np
import torch

from torch_brs.residuals.directions import strongest_directions


def test_a_rough_hint_is_sharpened_where_only_the_steps_edges_are_left():
    """That is what a smooth learner leaves of steps."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 8))
    truth = np.append(np.full(4, 0.5), np.zeros(4))
    distances = x @ truth - np.array([[-0.9], [-0.2], [0.3], [1.0]])
    left = np.array([2, -2, 2, -2]) @ (np.sign(distances) - np.tanh(distances / 0.3))
    hint = truth + 0.15 * rng.normal(size=8) / 8**0.5
    given = (torch.tensor(each[None]) for each in (x, left + rng.normal(size=6000), hint[None]))
    x, u, hint = given
    _, as_given, _, sharpened = strongest_directions(x, u, 4096, hint)[0].numpy()
    assert np.linalg.norm(as_given - truth) > 0.1
    assert np.linalg.norm(sharpened - truth) < 0.02
