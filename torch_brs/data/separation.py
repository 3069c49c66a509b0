"""How far apart the arms lie, by Fisher's linear discriminant."""

from __future__ import annotations

import math

import numpy as np

from torch_brs._support.threads import all_threads

#: Wider tables are not measured, nor are those with fewer rows than this for each feature.
MOST_FEATURES = 128
ROWS_PER_FEATURE = 10
#: Keeps the covariance of collinear features invertible.
RIDGE = 1e-3


def separation(values: np.ndarray, z: np.ndarray, weight: np.ndarray) -> float:
    """The greatest Mahalanobis distance of an arm's mean from arm 0's, less what noise adds."""
    rows, features = values.shape
    if not 0 < features <= min(MOST_FEATURES, rows / ROWS_PER_FEATURE):
        return 0.0
    shares = (z == np.arange(z.max() + 1)[:, None]) * weight
    shares = shares / shares.sum(1, keepdims=True)
    with all_threads(1):  # NumPy's threads would go on spinning, and slow torch's down
        means = shares @ values
        deviations = (values - means[z]) * np.sqrt(shares.mean(0))[:, None]
        covariance = deviations.T @ deviations + RIDGE * np.eye(features)
        differences = means[1:] - means[0]
        squares = np.sum(differences * np.linalg.solve(covariance, differences.T).T, 1)
    noise = features * np.square(shares[1:] - shares[0]).sum(1)
    return math.sqrt(max(0.0, np.max(squares * (1 - features / rows) - noise, initial=0.0)))
