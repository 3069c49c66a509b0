"""``trees.grow`` and ``trees.evaluate`` on a GPU, with one launch for all the trees."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_brs._support.kernels import Arguments, Kernel, launch, output
from torch_brs._support.streams import Stream
from torch_brs.learners.boosting import trees
from torch_brs.learners.boosting.trees import Forest, Rules, Sample

#: One program grows a fit of up to so many rows times features. A larger one needs many programs,
#: and so a launch for each level of each tree.
MOST_CELLS = 2**18


def _grow(sample: Sample, rules: Rules) -> Forest:
    from brs_kernels.gpu import forests as kernels

    forest = Forest.planted(sample, rules)
    replicates, fits, rows = sample.weight.shape
    features = sample.codes.shape[2]
    most_trees, leaves = forest.value.shape[2:]
    launch(
        kernels.grow,
        replicates * fits,
        forest.first_score(sample).clone(memory_format=torch.contiguous_format),
        output(sample.weight, replicates, fits, 3, leaves, features, sample.bins),
        forest.size,
        forest.feature,
        forest.goes_right,
        forest.value,
        sample.codes,
        sample.y,
        sample.weight,
        sample.watched,
        rules.trees,
        rules.depth,
        rules.least_leaf,
        rules.ridge,
        torch.full_like(forest.start, rules.rate),
        fits,
        rows,
        features,
        sample.bins,
        sample.numeric,
        most_trees,
        forest.depth,
        rules.patience,
        int(sample.family == "bernoulli"),
        num_warps=kernels.WARPS,
    )
    return forest


def _evaluate(forest: Forest, codes: Tensor) -> Tensor:
    from brs_kernels.gpu import forests as kernels

    replicates, fits = forest.size.shape
    rows, features = codes.shape[1:]
    score = output(forest.start, replicates, fits, rows)
    programs = replicates * fits * math.ceil(rows / kernels.ROWS.value)
    sizes = fits, rows, features, forest.goes_right.shape[-1], forest.value.shape[2], forest.depth
    launch(kernels.evaluate, programs, score, *forest, codes, *sizes)
    return score


def _small_growth(device: torch.device) -> Arguments:
    """A number and a category. The fits differ in their rules, and one watches no rows."""
    rng = Stream(0).generator()
    rows, bins = 300, 5
    codes = rng.integers(bins, size=(2, rows, 2)).astype("uint8")
    y = rng.logistic(size=(2, rows)) < 0.3 * codes[..., 0] - (codes[..., 1] % 2)
    weight = rng.integers(4, size=(2, 2, rows)) / 2
    is_watched = rng.random(weight.shape) < [[[0.1], [0.0]], [[0.05], [0.3]]]
    arrays = codes, y * 1.0, weight * ~is_watched, weight * is_watched
    codes_there, y_there, learned, watched = (torch.as_tensor(k, device=device) for k in arrays)
    sample = Sample(codes_there, y_there, learned, watched, "bernoulli", bins, numeric=1)
    most_trees, depth = torch.tensor([[[4, 2], [4, 3]], [[2, 2], [1, 2]]], device=device)
    least_leaf, ridge = y_there.new_tensor([[[5, 40], [10, 10]], [[1, 2], [3, 1]]])
    return sample, Rules(0.5, 1, 1, most_trees, depth, least_leaf, ridge)


def _counted(grow: Callable[..., Forest], sample: Sample, rules: Rules) -> list[Tensor]:
    """The trees that count, in each family that the response allows."""
    found = []
    for family in dict.fromkeys((sample.family, "gaussian")):
        forest = grow(sample._replace(family=family), rules)
        number = torch.arange(forest.value.shape[2], device=forest.size.device)
        counts = number < forest.size.unsqueeze(-1)
        found += [forest.size, *(part[counts] for part in forest[2:])]
    return found


def _small_forest(device: torch.device) -> Arguments:
    rng = Stream(0).generator()
    nodes = 2, 2, 3, 3
    arrays = (
        rng.standard_normal((2, 2)),
        [[3, 1], [0, 2]],
        rng.integers(3, size=nodes),
        rng.random((*nodes, 200)) < 0.5,
        rng.standard_normal((2, 2, 3, 4)),
        rng.integers(200, size=(2, 300, 3)).astype("uint8"),
    )
    *forest, codes = (torch.as_tensor(each, device=device) for each in arrays)
    return Forest(*forest), codes


GROWTH = Kernel("forest growth", _grow, trees.grow, _small_growth, trial=_counted)
EVALUATION = Kernel("forest evaluation", _evaluate, trees.evaluate, _small_forest)


def grow(sample: Sample, rules: Rules) -> Forest:
    if math.prod(sample.codes.shape[1:]) > MOST_CELLS or rules.stride > 1:
        return trees.grow(sample, rules)
    return GROWTH.run(sample.y.device, sample, rules)


def evaluate(forest: Forest, codes: Tensor) -> Tensor:
    return EVALUATION.run(codes.device, forest, codes)
