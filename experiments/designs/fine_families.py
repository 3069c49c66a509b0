"""Families whose confounder is too fine for the learners: a day, a place, a level, a direction."""

from typing import Any

import numpy as np

from designs.people import REFERENCE, Generator, People, confounded, normal_noise, standard, waves

DAYS = 730


def _zipf_levels(n: int, levels: int, power: float, rng: Generator) -> np.ndarray:
    size = np.arange(1, levels + 1.0) ** -power
    return rng.permutation(levels)[rng.choice(levels, n, p=size / size.sum())]


def _around_centres(n: int, centres: int, spread: float, rng: Generator) -> np.ndarray:
    return rng.random((centres, 2))[rng.integers(centres, size=n)] + rng.normal(0, spread, (n, 2))


def _rough_field(x: np.ndarray, frequencies: np.ndarray, rng: Generator) -> np.ndarray:
    """A sum of cosines, with a variance of 1. ``frequencies`` are (cosine, covariate)."""
    phases = rng.uniform(0, 2 * np.pi, len(frequencies))
    total = sum(np.cos(x @ each + phase) for each, phase in zip(frequencies, phases))
    return total * np.sqrt(2 / len(frequencies))


def _with_further(
    x: np.ndarray,
    logit: np.ndarray,
    control: np.ndarray,
    effect: float,
    rng: Generator,
    **kinds: Any,
) -> People:
    """With three further covariates, of which two confound."""
    n = len(x)
    further = rng.standard_normal((n, 3))
    logit = logit + 0.4 * further[:, 0] - 0.3 * further[:, 1]
    control = control + 0.8 * further[:, 0] + 0.5 * np.sin(further[:, 1])
    x = np.column_stack([x, further])
    return People(x, logit, control, np.full(n, effect), normal_noise(1, rng), **kinds)


def rollout(n: int, rng: Generator) -> People:
    """A treatment spreads over two years, and is pushed on campaign days and weekends."""
    time = rng.uniform(0, DAYS, n)
    day = time.astype(int)
    is_campaign = rng.random(DAYS) < 0.06
    f = 1.5 * is_campaign[day] + 0.5 * (day % 7 > 4) + 0.6 * np.sin(2 * np.pi * day / 365)
    logit = (day - 365) / 250 + f - 0.3
    return _with_further(time, logit, 2 * f + day / 365, 0.25, rng, dates=(0,))


def ridges(n: int, rng: Generator) -> People:
    """Curves along five mixtures of twenty covariates, of which one is a wave."""
    x = rng.standard_normal((n, 20))
    s = (x @ rng.standard_normal((20, 5)) / np.sqrt(20)).T
    f = np.abs(s[0]) + np.cos(2.5 * s[1]) + 0.6 * s[2] * s[3] + np.tanh(3 * s[4])
    return People(x, 0.7 * (f - 0.8), 2 * f, np.full(n, 0.5), normal_noise(1, rng))


def postcodes(n: int, rng: Generator) -> People:
    """A rough field over places that lie around sixty centres."""
    place = _around_centres(n, 60, 0.03, rng)
    f = _rough_field(place, rng.normal(0, 28, (80, 2)), rng)
    return _with_further(place, 0.8 * f, 1.5 * f, 0.5, rng)


def stores(n: int, rng: Generator) -> People:
    """A level for every 25 rows, of Zipf's sizes, each with a quality."""
    levels = (n - REFERENCE) // 25
    store = _zipf_levels(n, levels, 1, rng)
    quality = rng.standard_normal(levels)[store]
    return _with_further(store, 0.8 * quality, 1.5 * quality, 0.3, rng, categories=(0,))


def _beside_others(own: np.ndarray, terms: np.ndarray, rng: Generator, **kinds: Any) -> People:
    """The ``terms`` confound beside five covariates, of which one moves with them.

    The effect varies with the terms and with another covariate.
    """
    fine, fine_selection = confounded(terms, rng)
    x = rng.standard_normal((len(own), 5))
    x[:, 4] += 0.5 * fine
    outcome, selection = confounded(np.column_stack([x, waves(x[:, :3], 2, 1.0, rng)]), rng)
    logit = 0.7 * fine_selection + 0.6 * selection + rng.uniform(-0.7, 0.3)
    effect = 1 + 0.2 * fine + 0.3 * x[:, 0]
    x = np.column_stack([own, x])
    return People(x, logit, 1.3 * fine + outcome, effect, normal_noise(1, rng), **kinds)


def time(n: int, rng: Generator) -> People:
    """Daily shocks that persist, bursts of some hours, and a weekly pattern."""
    days = rng.integers(200, 1000)
    moment = days * rng.beta(rng.uniform(1, 2), 1, n)
    day = moment.astype(int)
    persistence = rng.uniform(0, 0.8) ** np.arange(30)
    shocks = np.convolve(rng.standard_normal(days + 29), persistence, "valid")
    starts = np.sort(rng.uniform(0, days, 40))
    since = moment - starts[np.searchsorted(starts, moment) - 1]
    bursts = (since >= 0) & (since < rng.uniform(0.5, 3))
    terms = np.column_stack([shocks[day], bursts, rng.standard_normal(7)[day % 7]])
    return _beside_others(moment, terms, rng, dates=(0,))


def place(n: int, rng: Generator) -> People:
    """Districts with borders, and fields of two ranges, over towns of unequal spread."""
    where = _around_centres(n, rng.integers(10, 100), rng.uniform(0.02, 0.08), rng)
    nearest = np.full(n, np.inf)
    district = np.zeros(n)
    for centre in where[:150]:
        distance = np.square(where - centre).sum(1)
        district[distance < nearest] = rng.standard_normal()
        nearest = np.minimum(nearest, distance)
    fields = [_rough_field(where, rng.normal(0, each, (30, 2)), rng) for each in (10, 35)]
    return _beside_others(where, np.column_stack([district, *fields]), rng)


def levels(n: int, rng: Generator) -> People:
    """Shops within regions, crossed with products. The products may come as plain integers."""
    rows = n - REFERENCE
    shops, products = rows // rng.integers(8, 40), rows // rng.integers(20, 80)
    shop = _zipf_levels(n, shops, rng.uniform(0, 1), rng)
    product = _zipf_levels(n, products, rng.uniform(0, 0.7), rng)
    region = rng.integers(20, size=shops)[shop]
    codes = np.column_stack([shop, region, product])
    terms = np.column_stack([rng.standard_normal(each.max() + 1)[each] for each in codes.T])
    return _beside_others(codes, terms, rng, categories=(0, 1, 2)[: rng.integers(2, 4)])


def ratios(n: int, rng: Generator) -> People:
    """Thresholds and a wave in the ratios of six correlated amounts, such as debt to income."""
    amounts = np.exp(rng.standard_normal((n, 1)) + 0.5 * rng.standard_normal((n, 6)))
    first, second = standard(np.log(amounts[:, :2] / amounts[:, 2:4])).T
    bands = rng.standard_normal(7)[np.searchsorted(np.sort(rng.normal(0, 0.8, 6)), first)]
    terms = [bands, second > rng.uniform(-0.7, 0.7), np.sin(rng.uniform(2, 4) * second)]
    return _beside_others(amounts, np.column_stack(terms), rng)


def bands(n: int, rng: Generator) -> People:
    """Narrow bands of a recorded score, and wide ones of a score that sums four covariates."""
    score = rng.normal(680, 70, n).round()
    band = (score // rng.integers(4, 20)).astype(int)
    parts = rng.standard_normal((n, 4))
    hidden = standard(parts @ rng.uniform(0.5, 1.5, 4))
    grade = np.searchsorted(np.sort(rng.normal(0, 1, 8)), hidden)
    terms = [rng.standard_normal(band.max() + 1)[band], rng.standard_normal(9)[grade]]
    return _beside_others(np.column_stack([score, parts]), np.column_stack(terms), rng)


def _too_hard(x: np.ndarray, f: np.ndarray, rng: Generator, **kinds: Any) -> People:
    f = standard(f)
    return _with_further(x, 0.8 * f, 1.5 * f, 0.5, rng, **kinds)


def rough_in_four(n: int, rng: Generator) -> People:
    """A rough field over four covariates."""
    x = rng.random((n, 4))
    return _too_hard(x, _rough_field(x, rng.normal(0, 9, (60, 4)), rng), rng)


def three_codes(n: int, rng: Generator) -> People:
    """Each cell of a table of three codes has its own effect."""
    codes = rng.integers(12, size=(n, 3))
    cell = rng.standard_normal((12, 12, 12))[tuple(codes.T)]
    return _too_hard(codes, cell, rng, categories=(0, 1, 2))


def many_waves(n: int, rng: Generator) -> People:
    """Waves along sixteen mixtures of twelve covariates."""
    x = rng.standard_normal((n, 12))
    return _too_hard(x, waves(x, 16, 3.0, rng).sum(1), rng)


def parity(n: int, rng: Generator) -> People:
    """Three products, each of the signs of five of twelve covariates."""
    x = rng.standard_normal((n, 12))
    products = [np.sign(x[:, rng.permutation(12)[:5]]).prod(1) for _ in range(3)]
    return _too_hard(x, sum(products), rng)


FINE = {
    each.__name__: each
    for each in (rollout, ridges, postcodes, stores, time, place, levels, ratios, bands)
}
#: No fit is expected to learn these. They are for the warning.
TOO_HARD = {
    "rough in four": rough_in_four,
    "three codes": three_codes,
    "many waves": many_waves,
    "parity": parity,
}
