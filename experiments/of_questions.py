"""Every question beyond the ATE of two arms, and that with clusters, weights and lost outcomes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import pages
import peers
from designs import curves, further, sampling
from study import OURS, Found, Options, Ratio, Run, coverage, rmse, seed_of, squared_error
from torch_brs import (
    BRSDR,
    BRSDiD,
    BRSDose,
    BRSFunctional,
    BRSInstrument,
    BRSQuantile,
    BRSSurvival,
    functionals,
)

REPLICATES = 100


def _average_effect(mu: Any, W: Any) -> Any:
    return mu(W | {"treatment": 1}) - mu(W | {"treatment": 0})


def _by_arms(X: Any, y: Any, z: Any, rng: Any) -> Any:
    return BRSDR(seed=seed_of(rng)).fit(X, y, z).effect()


ATE = {OURS: BRSFunctional(_average_effect), "BRSDR": _by_arms}
OF_A_DOSE = {
    "shift": functionals.shift("treatment", further.SHIFT),
    "derivative": functionals.derivative("treatment"),
}
DOSE = {
    OURS: BRSFunctional(OF_A_DOSE),
    "LightGBM plug-in": peers.plug_in,
    "genriesz, quadratic": partial(peers.by_genriesz, True),
    "genriesz, kernel": partial(peers.by_genriesz, False),
}
TRANSPORT = {OURS: BRSFunctional(functionals.transported("treatment", "new"))}
INSTRUMENT, DID, SURVIVAL = ({OURS: k} for k in (BRSInstrument(), BRSDiD(), BRSSurvival(1.5)))
QUESTIONS = {
    "ATE as a functional, Kang–Schafer": (further.kang_schafer, ATE),
    "ATE as a functional": (further.two_arms, ATE),
    "Functionals of a dose, Colangelo–Lee": (further.colangelo_lee, DOSE),
    "Functionals of a dose": (further.doses, DOSE),
    "Transport, after Dahabreh et al.": (further.trial, TRANSPORT),
    "Transport": (further.populations, TRANSPORT),
    "A yes/no instrument": (curves.offers, INSTRUMENT),
    "Three instruments, Chernozhukov et al.": (further.chernozhukov, INSTRUMENT),
    "A continuous instrument": (
        further.instrumented,
        INSTRUMENT | {"DoubleML": peers.doubleml_pliv},
    ),
    "Panel, Sant'Anna–Zhao 4": (curves.sant_anna_zhao, DID),
    "Staggered panel": (curves.staggered, DID),
    "Cross-sections, Sant'Anna–Zhao 4": (further.sant_anna_zhao, DID),
    "Staggered cross-sections": (further.surveys, DID),
    "Survival of the treated": (further.on_the_treated, {OURS: BRSSurvival(1.5, among="treated")}),
    "Competing events, after Fine–Gray": (further.fine_gray, SURVIVAL),
    "Competing events, three arms, late entry": (further.competing, SURVIVAL),
    "Dose": (curves.doses, {OURS: BRSDose()}),
    "Quantiles": (curves.latency, {OURS: BRSQuantile(curves.LEVELS)}),
}
SAMPLING = {
    "40 unequal schools, treated whole": sampling.schools,
    "Patients in 50 clinics": sampling.clinics,
    "Five waves of 150 people, yes/no": sampling.binary_panel,
    "Weighted cases and controls": sampling.case_control,
    "A survey that favours high outcomes": sampling.high_outcomes_oversampled,
    "Long tails, three quarters 0": sampling.rare_buyers,
    "Three arms": "arms3",
    "30% of the outcomes missing": sampling.dropout,
}


def runs(options: Options) -> dict[str, Run]:
    found = {name: Run(*each, REPLICATES) for name, each in QUESTIONS.items()}
    for name, design in SAMPLING.items():
        method = BRSDR(missing="model") if design is sampling.dropout else BRSDR()
        found[name] = Run(design, {OURS: method}, REPLICATES)
    return found


def _intervals(rows: pd.DataFrame) -> pd.Series:
    """Several arms are pooled."""
    found = {"bias": round((rows.estimate - rows.truth).mean(), 3), "RMSE": round(rmse(rows), 3)}
    found["SD / RMSE"] = round(rows.sd.mean() / rmse(rows), 2)
    return pd.Series(found | {"coverage": f"{coverage(rows):.0%}"})


def _beside(rows: pd.DataFrame, peer: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    theirs = rows[rows.method == peer]
    own = rows[(rows.method == OURS) & rows.estimand.isin(theirs.estimand)]
    return own.set_index("replicate"), theirs.set_index("replicate")


def tables(found: Found) -> Iterator[tuple[str, pd.DataFrame]]:
    rows = pd.concat({name: found[name] for name in QUESTIONS}, names=["design"])
    own = rows[rows.method == OURS]
    yield "questions", own.groupby(["design", "estimand"], sort=False).apply(_intervals)
    table, gaps = {}, {}
    for name, (_, methods) in QUESTIONS.items():
        for peer in list(methods)[1:]:
            own, theirs = _beside(found[name], peer)
            ratio = Ratio.paired(squared_error(own), squared_error(theirs))
            table[name, peer] = {"our RMSE over its": str(ratio), "its coverage": coverage(theirs)}
            if peer == "BRSDR":
                gap = (own.estimate - theirs.estimate) / theirs.sd
                gaps[name] = {"mean": gap.mean(), "mean absolute": gap.abs().mean()}
    table = pd.DataFrame(table).T.rename_axis(["design", "peer"])
    yield "questions_peers", pages.percent(["its coverage"], table)
    yield "functional_gap", pd.DataFrame(gaps).T.round(2).rename_axis("design")
    table = pd.DataFrame({name: _intervals(found[name]) for name in SAMPLING}).T
    yield "sampling", table.rename_axis("design")
