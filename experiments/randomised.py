"""Experiments: how far covariates shorten the interval, false alarms, and the scorer's error."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import effect_designs
import pages
from study import Options, Table
from torch_brs import BRSDR, Sample

#: The methods were developed on seeds 0 and 1.
SEED = 2031
#: The shape of the posterior was chosen after the false alarms of ``SEED`` had been seen.
ALARMS_SEED = 2033
ALARMS = "difference", "lift", "ratio metric", "any of ten"
SIDES_SEED = 2051
SIDES = "lowers", "raises", "lift: lowers", "lift: raises", "length over normal"
MAIL = {"control": "No E-Mail", "propensity": 1 / 3}


def mlrate(n: int, rng: np.random.Generator, useless: bool = False) -> Sample:
    """Guo et al.'s (2021) design. With ``useless``, its covariates are swapped for noise."""
    x = rng.standard_normal((n, 100))
    a, b, c, d, e = x[:, :5].T
    z = rng.random(n) < 0.5
    baseline = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    y = baseline + z * (a + np.logaddexp(0, b)) + rng.normal(0, 25, n)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    truth = np.average(np.logaddexp(0, nodes), weights=weights)
    return Sample(rng.standard_normal((n, 100)) if useless else x, y, z, truth, propensity=0.5)


def regression(X: Any, y: Any, z: Any) -> dict[str, float]:
    """Least squares on the treatment and any covariates, with the HC1 sandwich."""
    import statsmodels.api as sm

    design = sm.add_constant(np.column_stack([z, X]).astype(float))
    fit = sm.OLS(np.asarray(y), design).fit(cov_type="HC1")
    return {"estimate": fit.params[1], "se": fit.bse[1]}


def raw(X: Any, y: Any, z: Any) -> dict[str, float]:
    return regression(np.empty((len(y), 0)), y, z)


def lengths(options: Options) -> Iterator[Table]:
    tables = {}
    for name, replicates in (("MLRATE", 200), ("useless covariates", 20)):
        design = partial(mlrate, useless=name != "MLRATE")
        runs = options.run(name, design, ["brs", regression, raw], replicates, 10_000, SEED)
        table = runs.summary()
        tables[name] = pages.brief(table).assign(**{"over raw": table.length / table.length["raw"]})
    yield Table("experiments_lengths", pd.concat(tables, names=["design"]).round(3))


def _no_effect(n: int, rng: np.random.Generator, replicate: int) -> tuple:
    """Nine revenues, each 98% zeros and otherwise log-normal, and the visits behind them."""
    X = rng.standard_normal((n, 5))
    visits = 1 + rng.poisson(np.exp(0.5 * X[:, 0]))
    buys = rng.random((n, 9)) < 0.02 * (visits / visits.mean())[:, None]
    revenue = pd.DataFrame(buys * rng.lognormal(3 + 0.3 * X[:, 1:2], 1, (n, 9))).add_prefix("y")
    return None, revenue.assign(visits=visits), rng.random(n) < 0.5


def _excludes_zero(interval: Any) -> Any:
    return (interval[0] > 0) | (interval[1] < 0)


def _alarms(data: tuple, seed: int) -> dict[str, bool]:
    fit = BRSDR(draws=500, seed=seed).fit(*data, propensity=0.5)
    effects = fit.effect(outcome="y0"), fit.effect("lift", outcome="y0")
    intervals = [each.interval() for each in (*effects, fit.effect(outcome="y0", per="visits"))]
    table = fit.summary(estimands="ate", simultaneous=True)
    jointly = _excludes_zero((table.lower, table.upper)).any()
    return dict(zip(ALARMS, [*map(_excludes_zero, intervals), jointly]))


def false_alarms(options: Options) -> Iterator[Table]:
    study = "no covariates", _no_effect, {"brs": _alarms}, ALARMS
    shares = options.measure(*study, 1000, n=10_000, seed=ALARMS_SEED).mean().to_frame(study[0]).T
    shown = partial(pd.DataFrame.map, func="{:.1%}".format)
    yield Table("experiments_alarms", shares.rename_axis("fit"), shown)


def _rare_purchases(n: int, rng: np.random.Generator, replicate: int) -> tuple:
    """One in fifty buys, for a log-normal amount, and a tenth are treated."""
    return None, (rng.random(n) < 0.02) * rng.lognormal(3, 1, n), rng.random(n) < 0.1


def _sides(data: tuple, seed: int) -> dict[str, float]:
    fit = BRSDR(draws=500, seed=seed).fit(*data, propensity=0.1)
    difference, lift = fit.effect(), fit.effect("lift")
    welch = 2 * 1.96 * pd.Series(data[1]).groupby(data[2]).sem().pow(2).sum() ** 0.5
    intervals = difference.interval(), lift.interval()
    found = [side for lower, upper in intervals for side in (upper < 0, lower > 0)]
    return dict(zip(SIDES, [*found, np.ptp(intervals[0]) / welch]))


def unequal_arms(options: Options) -> Iterator[Table]:
    study = "a tenth treated", _rare_purchases, {"brs": _sides}, SIDES
    shares = options.measure(*study, 2000, n=10_000, seed=SIDES_SEED).mean().to_frame(study[0]).T
    shown = partial(pd.DataFrame.map, func="{:.1%}".format)
    yield Table("experiments_sides", shares.rename_axis("design"), shown)


def _tea_tasting(table: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    """Each arm, outcome, divisor and estimand, with the estimate and its standard error."""
    import tea_tasting as tt

    metrics = {
        (name, None): tt.Mean(name, use_t=False) for name in ("visit", "conversion", "spend")
    }
    metrics |= {
        (k, "visit"): tt.RatioOfMeans(k, "visit", use_t=False) for k in ("conversion", "spend")
    }
    experiment = tt.Experiment({str(key): each for key, each in metrics.items()}, "segment")
    for (_, arm), found in experiment.analyze(table, MAIL["control"], all_variants=True).items():
        for key, row in zip(metrics, found.values()):
            half = (row.effect_size_ci_upper - row.effect_size_ci_lower) / 2
            yield arm, *key, "ate", row.effect_size, half / 1.96
            log_half = np.log((1 + row.rel_effect_size_ci_upper) / (1 + row.rel_effect_size))
            yield (
                arm,
                *key,
                "lift",
                row.rel_effect_size,
                (1 + row.rel_effect_size) * log_half / 1.96,
            )


def hillstrom(options: Options) -> Iterator[Table]:
    """The worst of its comparisons, of each kind."""
    table = pd.read_csv(options.data / "hillstrom" / "hillstrom.csv.gz")
    outcomes = ["visit", "conversion", "spend"]
    plain = BRSDR(seed=SEED).fit(None, table[outcomes], table.segment, **MAIL)
    rows = []
    for arm, outcome, per, estimand, estimate, error in _tea_tasting(table):
        ours = plain.effect(estimand, arm=arm, outcome=outcome, per=per)
        kind = f"{'ratio metric' if per else 'mean'}, {estimand}"
        rows.append((kind, abs(ours.mean - estimate) / error, abs(ours.sd / error - 1)))
    columns = ["kind", "estimates differ, in SEs", "SEs differ, as a share"]
    yield Table(
        "experiments_peer", pd.DataFrame(rows, columns=columns).groupby("kind").max().round(3)
    )

    X = table.drop(columns=[*outcomes, "segment"])
    adjusted = BRSDR(seed=SEED).fit(X, table.spend, table.segment, **MAIL)
    found = {}
    for arm in adjusted.arms_[1:]:
        pair = table.segment.isin([arm, MAIL["control"]])
        data = (
            pd.get_dummies(X[pair], drop_first=True),
            table.spend[pair],
            table.segment[pair] == arm,
        )
        best = min(method(*data)["se"] for method in (raw, regression))
        effect = adjusted.effect(arm=arm)
        found[arm] = {"SD": effect.sd / best, "length": np.ptp(effect.interval()) / 3.92 / best}
    yield Table(
        "experiments_hillstrom", pd.DataFrame(found).T.rename_axis("arm").map("{:.3f}".format)
    )


def _both_errors(data: effect_designs.Trial, seed: int) -> dict[str, float]:
    fit = BRSDR(seed=seed).fit(*data[:3])
    models = {"predict": fit, "scorer": fit.scorer()}
    return {
        k: np.sqrt(np.mean((each.predict(data.new) - data.effect) ** 2))
        for k, each in models.items()
    }


def scorer(options: Options) -> Iterator[Table]:
    rows = {}
    for design in effect_designs.TARGETING:
        draw = partial(effect_designs.draw, design, None, effect_designs.NEW_ROWS)
        study = f"scorer {design}", draw, {"brs": _both_errors}, ("predict", "scorer")
        errors = options.measure(*study, 5, seed=SEED)
        rows[design] = dict(errors.mean(), ratio=errors.scorer.mean() / errors.predict.mean())
        rows[design]["worst ratio"] = (errors.scorer / errors.predict).max()
    yield Table("scorer_errors", pd.DataFrame(rows).T.rename_axis("design"))


STUDIES = {
    "mlrate": lengths,
    "a-a": false_alarms,
    "unequal-arms": unequal_arms,
    "hillstrom": hillstrom,
    "scorer": scorer,
}
