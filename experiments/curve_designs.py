"""Designs for differences in differences, survival, doses and quantiles.

Each question has a published design, and two non-linear ones that draw their own functions for
every replicate: smooth ones, and steps. A sample's extras have the true curve.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from torch_brs import Sample

Function = Callable[[np.ndarray], np.ndarray]
COVARIATES = 6
#: The truths are means over so many rows.
POPULATION = 200_000
LEVELS = [0.5, 0.9]


def _smooth(rng: np.random.Generator) -> Function:
    a, b, c, d = rng.permutation(COVARIATES)[:4]
    frequency, phase, size = rng.uniform(1, 2, 2), rng.uniform(0, 6.3, 2), rng.normal(size=4)
    size += np.sign(size) / 2

    def function(x: np.ndarray) -> np.ndarray:
        waves = np.sin(frequency * x[:, [a, b]] + phase) @ size[:2]
        return waves + size[2] * np.tanh(x[:, a] * x[:, c]) + size[3] * x[:, d] / 2

    return function


def _steps(rng: np.random.Generator) -> Function:
    columns = rng.permutation(COVARIATES)[:4]
    cuts, size = rng.uniform(-0.7, 0.7, 4), rng.normal(size=4)
    size += np.sign(size) / 2

    def function(x: np.ndarray) -> np.ndarray:
        above = x[:, columns] > cuts
        return np.column_stack([above[:, :3], above[:, 0] & above[:, 3]]) @ size

    return function


KINDS = {"smooth": _smooth, "steps": _steps}


def random_functions(kind: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The covariates of n rows, and three standardised functions at them and at the population."""
    x = rng.standard_normal((n + POPULATION, COVARIATES))
    values = np.stack([KINDS[kind](rng)(x) for _ in range(3)])
    return x[:n], (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)


def _long(
    X: np.ndarray, outcome: np.ndarray, cohort: np.ndarray, truth: float, **extras: object
) -> Sample:
    """``outcome`` is (unit, period), and NaN where the unit is absent."""
    unit, time = np.nonzero(~np.isnan(outcome))
    on = 1 * (time >= cohort[unit])
    return Sample(
        X[unit], outcome[unit, time], on, {"att": truth}, unit=unit, time=time, extras=extras
    )


def sant_anna_zhao(number: int, n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """Their outcome model is right in designs 1 and 2, and their propensity in 1 and 3."""
    from doubleml.did.datasets import make_did_SZ2020

    np.random.seed(rng.integers(2**32))
    X, change, treated, _ = make_did_SZ2020(n, number, return_type="array")
    return _long(X, np.column_stack([0 * change, change]), 2 - treated, 0.0, curve=np.zeros(1))


def staggered(kind: str, n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """Three periods and two cohorts. With steps, a tenth of the rows are absent."""
    X, (trend, selection, effect) = random_functions(kind, n, rng)
    index = 0.5 * trend + 0.4 * selection
    odds = np.exp(np.column_stack([index - 0.7, 0.5 * index - 0.7, 0 * index]))
    cohort = 1 + (np.log(odds[:n]) + rng.gumbel(size=(n, 3))).argmax(1)
    since = np.arange(3) - cohort[:, None]
    outcome = (selection[:n] + cohort + rng.normal(size=n))[:, None] + np.outer(trend[:n], range(3))
    outcome += (since >= 0) * (1 + since / 2 + effect[:n, None] / 2) + rng.normal(size=(n, 3))
    outcome[rng.random((n, 3)) < 0.1 * (kind == "steps")] = np.nan
    early, late, _ = (odds / odds.sum(1, keepdims=True)).T
    first = np.average(1 + effect / 2, weights=early + late)
    second = np.average(1.5 + effect / 2, weights=early)
    att = np.average([first, second], weights=[(early + late).mean(), early.mean()])
    return _long(X, outcome, cohort, att, curve=np.array([0, first, second]))


def _censored(
    X: np.ndarray,
    z: np.ndarray,
    times: tuple[np.ndarray, np.ndarray],
    horizon: float,
    difference: Callable[[float], float],
) -> Sample:
    """``times`` are those of the event and of censoring, and ``difference`` that in survival."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    roots = (nodes + 1) / 2  # of the time, in which the curves are smoother
    rmst = horizon * sum(w * r * difference(horizon * r**2) for r, w in zip(roots, weights))
    at = horizon * np.arange(1, 6) / 5
    extras = {"at": at, "curve": np.array([difference(each) for each in at])}
    seen = 1 * (times[0] <= times[1])
    return Sample(X, np.minimum(*times), 1 * z, {"rmst": rmst}, event_observed=seen, extras=extras)


def cui(n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """The first design of Cui, Kosorok, Sverdrup, Wager and Zhu (2023), who made grf's forest."""
    x = rng.random((n + POPULATION, 5))
    low, root = x[:, 0] < 0.5, np.sqrt(x[:, 1])
    z = rng.random(len(x)) < (1 + 20 * x[:, 0] * (1 - x[:, 0]) ** 3) / 4
    control = -1.85 - 0.8 * low + 0.7 * root + 0.2 * x[:, 2]
    effect = 0.7 - 0.4 * low - 0.4 * root
    rate = np.exp(-1.75 - 0.5 * root + 0.2 * x[:, 2] + (1.15 + 0.5 * low - 0.3 * root) * z)
    event = np.exp(control + effect * z + rng.normal(size=len(x)))
    censoring = np.sqrt(rng.exponential(size=len(x)) / rate)

    def difference(time: float) -> float:
        return np.mean(ndtr(control + effect - np.log(time)) - ndtr(control - np.log(time)))

    return _censored(x[:n], z[:n], (event[:n], censoring[:n]), 1.5, difference)


def survival(kind: str, n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """Weibull times whose hazards cross, and the frail drop out. With steps, times are tied."""
    X, (frailty, selection, effect) = random_functions(kind, n, rng)
    z = rng.logistic(size=n) < (0.7 * frailty + 0.5 * selection)[:n]
    rates = np.exp([0.8 * frailty - 0.3, 0.8 * frailty + 0.3 * effect - 0.7])
    shapes = np.array([1.0, 1.5])
    event = (rng.exponential(size=n) / rates[1 * z, np.arange(n)]) ** (1 / shapes[1 * z])
    censoring = rng.exponential(size=n) / np.exp(
        0.4 * frailty[:n] - 0.3 * effect[:n] + 0.3 * z - 1.3
    )

    def difference(time: float) -> float:
        return np.diff(np.exp(-rates * time ** shapes[:, None]).mean(1)).item()

    if kind == "smooth":
        return _censored(X, z, (event, censoring), 2.0, difference)
    rounded = np.ceil(10 * event) / 10, np.ceil(10 * censoring) / 10
    sample = _censored(X, z, rounded, 2.0, difference)
    sample.extras["at"] = sample.extras["at"].round(1)
    rmst = sum(difference(k / 10) for k in range(20)) / 10
    return Sample(*list(sample)[:3], {"rmst": rmst}, **sample.arguments, extras=sample.extras)


def colangelo_lee(n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """A hundred covariates, of which neighbours are correlated."""
    covariance = np.eye(100) + 0.5 * (np.eye(100, k=1) + np.eye(100, k=-1))
    X = rng.standard_normal((n, 100)) @ np.linalg.cholesky(covariance).T
    index = X @ (1 / np.arange(1, 101) ** 2)
    dose = ndtr(3 * index) + 0.75 * rng.normal(size=n) - 0.5
    y = 1.2 * dose + dose**2 + dose * X[:, 0] + 1.2 * index + rng.normal(size=n)
    at = np.linspace(-1, 1, 9)
    return Sample(X, y, dose, {"slope": 1.2}, extras={"at": at, "curve": 1.2 * at + at**2})


def doses(kind: str, n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """A curve with a wave in it. With steps the dose is skewed, and 0 for about a quarter."""
    X, (baseline, selection, effect) = random_functions(kind, n, rng)
    size = len(baseline)
    location = 0.4 * baseline + 0.3 * selection
    spread = 0.9 * np.exp(0.15 * effect)
    dose = location + spread * rng.normal(size=size)
    expected, varies, at = location, np.ones(size, bool), np.linspace(-1.2, 1.2, 9)
    if kind == "steps":
        varies = rng.logistic(size=size) < 1.1 + 0.6 * baseline
        dose = varies * 2 * np.exp(dose / 2.5)
        expected = 2 * np.exp(location / 2.5 + (spread / 2.5) ** 2 / 2)
        at = np.append(0, np.linspace(1.4, 3.2, 8))
    frequency, phase = rng.uniform(1, 2), rng.uniform(0, 6.3)

    def curve(a: np.ndarray) -> np.ndarray:
        return 0.5 * a + 0.6 * np.sin(frequency * a + phase)

    mean = curve(dose) + 1.5 * baseline + 0.3 * dose * effect
    residual = (dose - expected)[varies]
    # The baseline has no covariance with the residual, and would only add noise.
    slope = residual @ (mean - 1.5 * baseline - curve(expected))[varies] / (residual @ residual)
    extras = {"at": at, "curve": curve(at)}
    return Sample(X, mean[:n] + rng.normal(size=n), dose[:n], {"slope": slope}, extras=extras)


def _quantile_effects(locations: np.ndarray, scales: np.ndarray, link: Function) -> np.ndarray:
    """Of the link of normals whose means and SDs are (arm, row)."""

    def quantile(arm: int, level: float) -> float:
        return brentq(
            lambda q: ndtr((q - locations[arm]) / scales[arm]).mean() - level, -9, 9, xtol=1e-5
        )

    control, treated = link(np.array([[quantile(arm, each) for each in LEVELS] for arm in (0, 1)]))
    return treated - control


def _with_quantiles(
    X: np.ndarray, z: np.ndarray, normals: tuple, link: Function, rng: np.random.Generator
) -> Sample:
    n = len(X)
    location, scale = (each[1 * z, np.arange(n)] for each in normals)
    effects = _quantile_effects(*normals, link)
    y = link(location + scale * rng.normal(size=n))
    return Sample(X, y, 1 * z, dict(zip(LEVELS, effects)), extras={"curve": effects})


def location_scale(n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """That of DoubleML's own example of quantile effects."""
    x = rng.uniform(-1, 1, (n + POPULATION, 5))
    z = (x[:n, 1] - x[:n, 3] + 1.5 * (x[:n, 0] > 0) + rng.normal(size=n)) > 0
    control = 2 * (x[:, 1] > 0.1) - 1.7 * (x[:, 0] * x[:, 2] > 0) - 3 * x[:, 3]
    locations = np.stack([control, control + 0.5 + 2 * x[:, 4]])
    scales = np.sqrt([2 + 0 * control, 2.5 + 0.3 * x[:, 1]])
    return _with_quantiles(x[:n], z, (locations, scales), np.asarray, rng)


def latency(kind: str, n: int, rng: np.random.Generator, replicate: int) -> Sample:
    """A log-normal outcome, whose spread varies with the covariates and shrinks when treated."""
    X, (baseline, selection, spread) = random_functions(kind, n, rng)
    z = rng.random(n) < expit(0.7 * baseline + 0.5 * selection)[:n]
    locations = np.stack([0.6 * baseline, 0.6 * baseline + 0.15 * selection - 0.2])
    scales = np.outer([0.6, 0.45], np.exp(0.25 * spread))
    return _with_quantiles(X, z, (locations, scales), np.exp, rng)


def _own(design: Callable[..., Sample]) -> dict[str, Callable[..., Sample]]:
    return {kind: partial(design, kind) for kind in KINDS}


DESIGNS = {
    "did": {f"Sant'Anna-Zhao {k}": partial(sant_anna_zhao, k) for k in (1, 2, 3, 4)}
    | _own(staggered),
    "survival": {"Cui et al.": cui} | _own(survival),
    "dose": {"Colangelo-Lee": colangelo_lee} | _own(doses),
    "quantile": {"DoubleML's": location_scale} | _own(latency),
}
