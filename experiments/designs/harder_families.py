"""Families that defeat a plain learner, or in which a hard signal confounds unlike an easy one."""

import numpy as np

from designs.people import Generator, People, confounded, normal_noise, rules, standard, waves


def two_waves(n: int, rng: Generator) -> People:
    """A product of two waves confounds against an easier signal. It has no parameters to draw."""
    x = rng.standard_normal((n, 10))
    easy = np.sin(1.5 * x[:, 0]) + 0.7 * x[:, 1] * x[:, 2]
    hard = 1.5 * np.sin(2.5 * x[:, 3]) * np.sin(2.5 * x[:, 4])
    return People(x, 0.8 * easy - 0.6 * hard, 2 * easy + hard, np.ones(n), normal_noise(1, rng))


def shop(n: int, rng: Generator) -> People:
    """Thirty correlated amounts, counts and scores. It has no parameters to draw."""
    factors = rng.standard_normal((n, 6))
    loadings = 0.5 * np.random.default_rng(7).normal(size=(6, 24))
    amounts = np.exp(0.8 * factors[:, :3])
    counts = rng.poisson(np.exp(0.7 * factors[:, 3:]))
    x = np.column_stack([amounts, counts, factors @ loadings + rng.standard_normal((n, 24))])
    signal = (
        np.sin(2 * factors[:, 0]) * (x[:, 3] > 1)
        + np.tanh(x[:, 6] * x[:, 7])
        + 0.5 * np.log(x[:, 1]) * np.sign(x[:, 8])
        + (x[:, 9] > 0.5) * (x[:, 10] < 0)
        + 0.4 * np.cos(x[:, 11] + x[:, 12])
    )
    return People(x, 0.9 * signal - 1, 2 * signal, np.full(n, 0.3), normal_noise(1, rng))


def _mixed_terms(x: np.ndarray, rng: Generator) -> np.ndarray:
    """Standardised thresholds, waves and a product."""
    product = x[:, rng.choice(x.shape[1], 2, replace=False)].prod(1)
    return standard(np.column_stack([rules(x, 4, rng), waves(x[:, :3], 3, 1.5, rng), product]))


def unrelated(n: int, rng: Generator) -> People:
    """The outcome and the treatment share their slopes, and have non-linear terms of their own."""
    x = rng.standard_normal((n, 8))
    line, selection = confounded(x, rng)
    own, other = (standard(_mixed_terms(x, rng) @ rng.standard_normal(8)) for _ in range(2))
    logit = 0.6 * selection + 0.8 * other
    return People(x, logit, line + 1.5 * own, 1 + 0.3 * x[:, 0], normal_noise(1, rng))


def opposed(n: int, rng: Generator) -> People:
    """Slopes confound upwards, gentle curves downwards, and rough ones upwards again."""
    x = rng.standard_normal((n, 8))
    line = standard(x @ rng.standard_normal(8))
    gentle = standard((x[:, :4] ** 2).clip(0, 4) @ rng.standard_normal(4))
    rough = standard(_mixed_terms(x, rng) @ rng.standard_normal(8))
    logit = 0.6 * (line - gentle) + 0.4 * rough
    control = line + 1.5 * gentle + 0.8 * rough
    return People(x, logit, control, 1 + 0.3 * x[:, 0], normal_noise(1, rng))


def oblique(n: int, rng: Generator) -> People:
    """Curves along four directions, each of which mixes all twenty covariates."""
    x = rng.standard_normal((n, 20))
    a, b, c, d = standard(x @ rng.standard_normal((20, 4))).T
    terms = [np.sin(2 * a + rng.uniform(0, 6)), np.abs(b), np.tanh(c * d), np.cos(1.5 * c)]
    outcome, selection = confounded(np.column_stack(terms), rng)
    return People(x, selection, 2 * outcome, 0.5 + 0.2 * a, normal_noise(1, rng))


def periodic(n: int, rng: Generator) -> People:
    """A day with a weekly and a yearly cycle, and an hour whose effect depends on the weekday."""
    day = rng.integers(0, 730, n)
    hour = rng.uniform(0, 24, n)
    others = rng.standard_normal((n, 4))
    phase = rng.uniform(0, 2 * np.pi, 4)
    daily = np.sin(2 * np.pi * hour / 12 + phase[0])
    yearly = np.sin(2 * np.pi * day / 365 + phase[1])
    weekly = np.sin(2 * np.pi * day / 7 + phase[2])
    ripple = np.sin(rng.uniform(3, 5) * others[:, 0] + phase[3])
    terms = [daily, yearly, 0.5 * weekly + others[:, 1], daily * (day % 7 > 4), ripple]
    outcome, selection = confounded(np.column_stack(terms), rng)
    x = np.column_stack([day, day % 7, hour, others])
    return People(x, selection, 2 * outcome, 1 + 0.3 * daily, normal_noise(1, rng))


def codes(n: int, rng: Generator) -> People:
    """Two codes of a dozen levels interact, and a third has 40. Some come as plain integers."""
    sizes = (12, 12, 40)
    a, b, c = (rng.choice(size, n, p=rng.dirichlet(np.full(size, 5))) for size in sizes)
    numbers = rng.standard_normal((n, 5))
    terms = [
        rng.standard_normal(12)[a] + numbers[:, 0],
        rng.standard_normal((12, 12))[a, b],
        rng.standard_normal(40)[c],
        rng.standard_normal(12)[b] * np.tanh(numbers[:, 1]),
    ]
    outcome, selection = confounded(np.column_stack(terms), rng)
    x = np.column_stack([a, b, c, numbers])
    categories = tuple(np.flatnonzero(rng.random(3) < 0.5))
    effect = 1 + 0.3 * numbers[:, 0]
    return People(x, selection, 2 * outcome, effect, normal_noise(1, rng), categories)


def counts(n: int, rng: Generator) -> People:
    """Counts as covariates, and an overdispersed count that is mostly 0 as the outcome."""
    activity = rng.standard_normal((n, 1))
    x = rng.poisson(np.exp(0.6 * activity + rng.uniform(-1, 2, 10))).astype(float)
    logs = standard(np.log1p(x))
    terms = np.column_stack([logs[:, :4], x[:, 4] == 0, logs[:, 5] * (logs[:, 6] > 0)])
    outcome, selection = confounded(terms, rng)
    control = np.exp(0.7 * outcome - 0.8)

    def observe(mean: np.ndarray) -> np.ndarray:
        return rng.poisson(mean * rng.gamma(1, 1, len(mean))).astype(float)

    return People(x, 0.8 * selection - 0.4, control, 0.3 * control, observe)


def useless_columns(n: int, rng: Generator) -> People:
    """Of 200 covariates, five matter much, forty a little and the others not at all."""
    x = rng.standard_normal((n, 200), np.float32)
    used = x[:, rng.permutation(200)[:45]].astype(float)
    strong = confounded(_mixed_terms(used[:, :5], rng), rng)
    weak = confounded(used[:, 5:], rng)
    logit = 0.8 * strong[1] + 0.5 * weak[1]
    control = 1.5 * strong[0] + 0.7 * weak[0]
    return People(x, logit, control, 1 + 0.3 * used[:, 0], normal_noise(1, rng))


HARDER = {
    "waves": two_waves,
    "shop": shop,
    "unrelated": unrelated,
    "opposed": opposed,
    "oblique": oblique,
    "periodic": periodic,
    "codes": codes,
    "counts": counts,
    "useless columns": useless_columns,
}
