"""Whether the data bear out a propensity that the user says is known.

If π is the probability of an arm, the residual [in that arm] − π has mean 0 at every x. So its
weighted sum with any function of x is about normal around 0, which is Rao's score test.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.stats import norm

from torch_brs._support.constants import FALSE_ALARMS
from torch_brs._support.notes import GRAVE, Note, severity_of_losing
from torch_brs.data.study import Study

_CONSEQUENCE = (
    "The arms may then not be comparable. Check how the arms were assigned and "
    "logged, and whether rows were lost, or have the propensity learned."
)


def _scores(
    study: Study, member: np.ndarray, probability: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Each column's statistic, in standard errors.

    Its variance is the larger of the design's own and the sandwich's. The first is right for a rare
    arm, and the second for clusters and for weights that depend on the arm.
    """
    sampling = study.sampling
    people = 1 if sampling.count is None else sampling.count
    residual = sampling.weight * (member - probability)
    by_design = (sampling.weight**2 * probability * (1 - probability) / people) @ columns**2
    if sampling.cluster is None:
        sandwich = (residual**2 / people) @ columns**2
    else:
        by_cluster = sparse.csr_array((residual, (sampling.cluster, np.arange(len(residual)))))
        sandwich = np.square(by_cluster @ columns).sum(0)
    return np.abs(residual @ columns) / np.sqrt(np.maximum(by_design, sandwich) + 1e-12)


def _share(study: Study, propensity: np.ndarray, arms: list[int]) -> list[Note]:
    ones = np.ones((len(study.z), 1))
    scores = {arm: _scores(study, study.z == arm, propensity[arm], ones)[0] for arm in arms}
    arm = max(scores, key=scores.__getitem__)
    if scores[arm] < norm.isf(FALSE_ALARMS / 2 / len(arms)):
        return []
    expected, found = np.average([propensity[arm], study.z == arm], 1, study.sampling.weight)
    text = (
        f"The known propensity puts {expected:.1%} in the {study.arms.name(arm)} arm, but "
        f"{found:.1%} are in it, which is {scores[arm]:.1f} standard errors away: a sample ratio "
        f"mismatch. {_CONSEQUENCE}"
    )
    return [Note("sample_ratio_mismatch", GRAVE, text)]


def _covariates(study: Study, propensity: np.ndarray, arms: list[int]) -> list[Note]:
    """Against each feature, its square, and the propensity itself."""
    features = [f"the covariate {name!r}" for name in study.encoder.features]
    names = [*features, *features, "the propensity itself"]
    scores = np.zeros(len(names))
    for arm in arms:
        probability = propensity[arm]
        information = study.sampling.weight * probability * (1 - probability)
        parts = study.values, study.values**2, probability[:, None]
        centred = (each - information @ each / information.sum() for each in parts)
        found = [_scores(study, study.z == arm, probability, each) for each in centred]
        scores = np.maximum(scores, np.concatenate(found))
    if scores.max() < norm.isf(FALSE_ALARMS / 2 / len(arms) / len(names)):
        return []
    text = (
        f"The arms vary with {names[scores.argmax()]} otherwise than the known propensity says, by "
        f"{scores.max():.1f} standard errors. {_CONSEQUENCE}"
    )
    return [Note("arms_not_random", GRAVE, text)]


def _split_clusters(study: Study, propensity: np.ndarray) -> list[Note]:
    """A few clusters in several arms, where assigning rows one by one cannot explain them."""
    cluster = study.sampling.cluster
    if cluster is None or any(note.code == "unit_in_several_arms" for note in study.notes):
        return []
    size = np.bincount(cluster)
    by_arm = [np.bincount(cluster, study.z == arm) for arm in range(len(propensity))]
    is_split = np.max(by_arm, 0) < size
    whole = sum(np.exp(np.bincount(cluster, np.log(each.clip(1e-300)))) for each in propensity)
    sd = np.sqrt(np.sum(whole * (1 - whole)).clip(1))
    by_chance = abs(is_split.sum() - np.sum(1 - whole)) < norm.isf(FALSE_ALARMS / 2) * sd
    share = size[is_split].sum() / len(cluster)
    if by_chance or not 0 < share < 0.5 or study.sampling.count is not None:
        return []
    text = (
        f"Most clusters are in one arm, but {is_split.sum():,} with {share:.0%} of the rows are in "
        "more than one arm. If those are units that were shown both, the estimate is pulled toward "
        "0. Give each the arm that it was first given."
    )
    return [Note("unit_in_several_arms", severity_of_losing(share), text)]


def contradictions(study: Study, propensity: np.ndarray) -> list[Note]:
    """Warnings of a known ``propensity`` (arm, row) that the arms' shares or covariates belie."""
    arms = study.arms.shown if study.arms.several else [1]
    propensity = propensity.astype(float)
    notes = _share(study, propensity, arms) + _covariates(study, propensity, arms)
    return notes + _split_clusters(study, propensity)
