"""Functionals, slopes from instruments, cross-sections, competing events, and many looks."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor

import further_designs as designs
import pages
from study import Options, Table, seed_of
from torch_brs import BRSDR, BRSDiD, BRSFunctional, BRSInstrument, BRSSurvival, functionals

#: The methods were developed on seeds below 10.
SEED = 2081
REPLICATES = 100
OURS = "torch-brs"
LOOKS, PLANNED = 20, 4000


def average_effect(mu: Any, W: Any) -> Any:
    return mu(W | {"treatment": 1}) - mu(W | {"treatment": 0})


def by_arms(X: Any, y: Any, z: Any) -> Any:
    return BRSDR(seed=0).fit(X, y, z).effect()


def _trees() -> LGBMRegressor:
    return LGBMRegressor(verbose=-1, n_jobs=1)


def plug_in(X: Any, y: Any, dose: Any) -> float:
    trees = _trees().fit(np.column_stack([dose, X]), y)
    shifted, own = (trees.predict(np.column_stack([dose + k, X])) for k in (designs.SHIFT, 0))
    return float(np.mean(shifted - own))


def by_genriesz(is_quadratic: bool, X: Any, y: Any, dose: Any) -> tuple[float, float, float]:
    """With the squared loss, and either basis at the best of a few settings in development."""
    import genriesz

    class Shift(genriesz.functionals.LinearFunctional):
        def m_from_predictor(self, W: np.ndarray, predict: Any) -> np.ndarray:
            return predict(W + designs.SHIFT * np.eye(W.shape[1])[0]) - predict(W)

        m_basis_matrix = m_from_predictor

    basis, ridge = genriesz.PolynomialBasis(degree=2), 0.1
    if not is_quadratic:
        width = 0.7 * (1 + X.shape[1]) ** 0.5
        basis, ridge = genriesz.GaussianRKHSBasis(n_centers=300, sigma=width, random_state=0), 1e-4
    found = genriesz.grr_functional(
        X=np.column_stack([dose, X]),
        Y=y,
        m=Shift("shift"),
        basis=basis,
        generator=genriesz.SquaredGenerator().as_generator(),
        riesz_lam=ridge,
        outcome_lam=ridge,
        estimators=("arw",),
    ).estimates["arw"]
    return found.estimate, found.ci_low, found.ci_high


def by_doubleml(X: Any, y: Any, a: Any, instrument: Any, rng: Any) -> dict[str, float]:
    from doubleml import DoubleMLData, DoubleMLPLIV

    np.random.seed(seed_of(rng))
    data = DoubleMLData.from_arrays(np.asarray(X), y, a, instrument)
    fit = DoubleMLPLIV(data, _trees(), _trees(), _trees()).fit()
    return {"estimate": fit.coef[0], "se": fit.se[0]}


OF_A_DOSE = {
    "shift": functionals.shift("treatment", designs.SHIFT),
    "derivative": functionals.derivative("treatment"),
}
#: By question: its estimator, its peers, and its designs.
QUESTIONS = {
    "ATE as a functional": (
        BRSFunctional(average_effect),
        {"BRSDR": by_arms},
        {"Kang-Schafer": designs.kang_schafer, "non-linear": designs.two_arms},
    ),
    "a dose's functionals": (
        BRSFunctional(OF_A_DOSE),
        {
            "LightGBM plug-in": plug_in,
            "genriesz, quadratic": partial(by_genriesz, True),
            "genriesz, kernel": partial(by_genriesz, False),
        },
        {"Colangelo-Lee": designs.colangelo_lee, "non-linear": designs.doses},
    ),
    "transport": (
        BRSFunctional(functionals.transported("treatment", "new")),
        {},
        {"after Dahabreh et al.": designs.trial, "non-linear": designs.populations},
    ),
    "instruments": (
        BRSInstrument(),
        {"DoubleMLPLIV": by_doubleml},
        {"Chernozhukov et al.": designs.chernozhukov, "non-linear": designs.instrumented},
    ),
    "cross-sections": (
        BRSDiD(),
        {},
        {"Sant'Anna-Zhao 4": designs.sant_anna_zhao, "non-linear": designs.surveys},
    ),
    "competing events": (
        BRSSurvival(1.5),
        {},
        {"after Fine-Gray": designs.fine_gray, "three arms, late entry": designs.competing},
    ),
    "survival of the treated": (
        BRSSurvival(1.5, among="treated"),
        {},
        {"non-linear": designs.on_the_treated},
    ),
}


def _rows(options: Options, question: str, name: str) -> pd.DataFrame:
    estimator, peers, by_name = QUESTIONS[question]
    label = f"further {question} {name}"
    runs = options.run(label, by_name[name], {OURS: estimator} | peers, REPLICATES, seed=SEED)
    rows = runs.estimates.assign(sd=runs.details.standard_error).dropna(subset="estimate")
    if "arm" in rows:
        rows["estimand"] += " of arm " + rows.arm.astype(str)
    return rows.assign(question=question, design=name)


def _measures(rows: pd.DataFrame) -> pd.Series:
    error = rows.estimate - rows.truth
    rmse = np.sqrt((error**2).mean())
    covered = ((rows.lower <= rows.truth) & (rows.truth <= rows.upper)).where(rows.lower.notna())
    found = {"bias": error.mean(), "rmse": rmse, "coverage": covered.mean()}
    return pd.Series(found | {"SD / RMSE": rows.sd.mean() / rmse})


def _study_of(question: str) -> Any:
    def study(options: Options) -> Iterator[Table]:
        rows = pd.concat([_rows(options, question, name) for name in QUESTIONS[question][2]])
        keys = ["question", "design", "estimand", "method"]
        table = rows.groupby(keys, sort=False).apply(_measures).astype(float)
        if "BRSDR" in set(rows.method):
            by_method = rows.set_index(["method", "design", "replicate"])
            gap = (by_method.estimate[OURS] - by_method.estimate["BRSDR"]) / by_method.sd["BRSDR"]
            print(gap.groupby("design").agg(["mean", lambda each: each.abs().mean()]))
        yield Table("further", table, lambda k: pages.percent(["coverage"], k), partial=True)

    return study


def _no_effect(n: int, rng: np.random.Generator, replicate: int) -> tuple:
    """Half of the tests are of a conversion of 10%, and half of a skewed amount."""
    buys = rng.random(n) < 0.1
    y = buys * (rng.lognormal(size=n) if replicate % 2 else 1.0)
    return np.zeros((n, 1)), y, rng.integers(2, size=n), 0.0


def _looks(data: tuple, replicate: int) -> dict[str, float]:
    _, y, z, _ = data
    ever = np.zeros(2, bool)
    for rows in PLANNED * np.arange(1, LOOKS + 1) // LOOKS:
        fit = BRSDR(seed=replicate, chains=1, draws=500)
        effect = fit.fit(None, y[:rows], z[:rows], propensity=0.5).effect()
        ends = np.array([effect.interval(), effect.interval(0.95, sequential=PLANNED)])
        ever |= ends.prod(1) > 0
    fixed, sequential = np.diff(ends)[:, 0]
    return {"fixed": ever[0], "sequential": ever[1], "length": sequential / fixed}


def looks(options: Options) -> Iterator[Table]:
    measures = "fixed", "sequential", "length"
    rows = options.measure(
        "looks", _no_effect, {OURS: _looks}, measures, 1000, n=PLANNED, seed=SEED
    )
    names = "fixed interval ever excludes 0", "sequential does", "its length over the fixed one's"
    table = rows.mean().set_axis(names).to_frame("mean").rename_axis("measure")
    yield Table("looks", table)


NAMES = (
    "functional-ate",
    "functional-dose",
    "transport",
    "slopes",
    "sections",
    "competing",
    "treated",
)
STUDIES = dict(zip(NAMES, map(_study_of, QUESTIONS))) | {"looks": looks}
