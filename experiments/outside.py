"""The default beside its peers, on data that others made."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pages
import peers
import super_learner
from designs import public
from study import (
    OURS,
    Found,
    Options,
    Ratio,
    Run,
    answered,
    by_answer,
    coverage,
    rmse,
    seed_of,
    squared_error,
)
from torch_brs import BRSDR, Sample
from torch_brs.effects.baselines import CrossFits, held_out_stack
from torch_brs.simulation import designs

OWN_LEARNERS = "DoubleML, our learners"
PEERS = OWN_LEARNERS, "DoubleML", "TMLE", "calibrated DML", "BART"
BY_ROW = OURS, "BART", "causal forest"
NAMES = OURS, *PEERS, *(f"PEHE of {each}" for each in BY_ROW), "rows covered"
CONTROLS = {"PSID": "dw_treated_psid.csv", "CPS": "dw_treated_cps.csv.gz"}
WITH_ROWS = "ACIC 2016", "IHDP"


def own_learners(fit: BRSDR) -> super_learner.Nuisances:
    """The best convex blend of a fit's learners: no local weights, fine fields or correction."""
    record = fit._record
    crossfits = (each and replace(each, offset=None) for each in fit._fit.learned.crossfits)
    stack = held_out_stack(CrossFits(*crossfits), 0.0)
    arms = [record.arms.control, *record.arms.others]
    means = record.scale * stack.outcome[0, arms, 0].double().numpy()
    propensity = stack.propensity[0, arms[1], 0].double().numpy()
    return super_learner.Nuisances(
        record.scale * record.y, 1 * (record.z == arms[1]), *means, propensity
    )


def _pehe(predicted: Any, effects: np.ndarray) -> float:
    return float(np.mean((predicted - effects) ** 2))


def ours(X: Any, y: Any, z: Any, rng: Any, effects: Any, by_row: bool = False) -> dict[str, Any]:
    fit = BRSDR(seed=seed_of(rng)).fit(X, y, z)
    found = {OURS: fit.effect(), OWN_LEARNERS: super_learner.doubleml(own_learners(fit))}
    if by_row:
        rows = fit.predict(X, interval=0.95)
        found[f"PEHE of {OURS}"] = _pehe(rows["mean"], effects)
        found["rows covered"] = ((rows.lower <= effects) & (effects <= rows.upper)).mean()
    return found


def _on_a_super_learner(X: Any, y: Any, z: Any, rng: Any) -> dict[str, Any]:
    nuisances = super_learner.super_learner(X, y, z, seed_of(rng))
    return {
        "DoubleML": super_learner.doubleml(nuisances),
        "TMLE": super_learner.tmle(nuisances),
        "calibrated DML": super_learner.calibrated_dml(nuisances, rng),
    }


def _bart(X: Any, y: Any, z: Any, rng: Any, effects: Any) -> dict[str, Any]:
    """A Bayesian bootstrap over the rows makes its interval one for the population, as ours is."""
    draws = peers.bart(X, y, z, seed_of(rng))
    means = (rng.dirichlet(np.ones(len(y)), draws.shape[1]) * draws.T).sum(1)
    found = {"BART": (draws.mean(), *np.quantile(means, [0.025, 0.975]))}
    return found | ({} if effects is None else {"PEHE of BART": _pehe(draws.mean(1), effects)})


def _forest(X: Any, y: Any, z: Any, rng: Any, effects: Any) -> dict[str, float]:
    return {"PEHE of causal forest": _pehe(peers.causal_forest(X, y, z, seed_of(rng)), effects)}


def _on_the_treated(X: Any, y: Any, z: Any, rng: Any) -> dict[str, Any]:
    nuisances = super_learner.super_learner(X, y, z, seed_of(rng))
    fit = BRSDR(seed=seed_of(rng)).fit(X, y, z)
    return {OURS: fit.effect("att"), "DoubleML": super_learner.doubleml(nuisances, "ATTE")}


def _of_the_paper(design: Any, n: int, rng: Any, replicate: int) -> Sample:
    X, y, z, truth = list(design(n, rng))[:4]
    return Sample(X, np.asarray(y), np.asarray(z, int), truth)


def runs(options: Options) -> dict[str, Run]:
    sources = {
        "ACIC 2017": (partial(public.acic_2017, options.data), 32),
        "ACIC 2016": (partial(public.acic_2016, options.data), 5),
        "IHDP": (partial(public.ihdp, options.data), 50),
    }
    for k, each in enumerate((designs.sim1, designs.sim2, designs.sim3, designs.sim4), 1):
        sources[f"Simulation {k}"] = partial(_of_the_paper, each), 30
    found = {}
    for name, (design, count) in sources.items():
        methods = {"ours": ours, "super learner": _on_a_super_learner, "BART": _bart}
        if name in WITH_ROWS:
            methods |= {"ours": partial(ours, by_row=True), "forest": _forest}
        found[name] = Run(partial(answered, design, NAMES), methods, count)
    for name, file in CONTROLS.items():
        design = partial(public.lalonde, options.data / "lalonde" / file)
        found[name] = Run(partial(answered, design, NAMES), [_on_the_treated], 5)
    return found


def _ratio(answers: Found, peer: str) -> Ratio:
    return Ratio.paired(squared_error(answers[OURS]), squared_error(answers[peer]))


def _headline(by_data: dict[str, Found]) -> pd.DataFrame:
    table = {}
    for method in (OURS, *PEERS):
        ratio = Ratio.geometric_mean(_ratio(each, method) for each in by_data.values())
        shares = [coverage(each[method]) for each in by_data.values()]
        table[method] = "" if method == OURS else str(ratio), np.mean(shares), min(shares)
    columns = ["our RMSE over its", "coverage", "least coverage"]
    return pages.percent(columns[1:], pd.DataFrame.from_dict(table, "index", columns=columns))


def _interval(rows: pd.DataFrame) -> str:
    return f"{coverage(rows):.0%}, {(rows.upper - rows.lower).mean():.2f}"


def _lalonde(rows: pd.DataFrame) -> dict[str, float]:
    found = {"estimate": rows.estimate.mean(), "SD": rows.sd.mean()}
    return found | {"SD between seeds": rows.estimate.std(), "holds 1,794": coverage(rows)}


def _conditional(answers: Found) -> dict[str, Any]:
    own, *others = (answers[f"PEHE of {each}"].estimate ** 0.5 for each in BY_ROW)
    found = {"root PEHE": own.mean(), "coverage": answers["rows covered"].estimate.mean()}
    for name, theirs in zip(BY_ROW[1:], others):
        logs = np.log(own / theirs)
        found[f"over {name}"] = str(Ratio(np.exp(logs.mean()), logs.sem()))
    return found


def tables(found: Found) -> Iterator[tuple[str, pd.DataFrame]]:
    by_data = {name: by_answer(rows) for name, rows in found.items() if name not in CONTROLS}
    yield "headline", _headline(by_data).rename_axis("method")
    errors, intervals = {}, {}
    for name, answers in by_data.items():
        errors[name] = {"replicates": len(answers[OURS]), "our RMSE": rmse(answers[OURS])}
        errors[name] |= {peer: str(_ratio(answers, peer)) for peer in PEERS}
        intervals[name] = {each: _interval(answers[each]) for each in (OURS, *PEERS)}
    yield "outside_errors", pd.DataFrame(errors).T.rename_axis("data")
    yield "outside_intervals", pd.DataFrame(intervals).T.rename_axis("data")
    table = {(k, m): _lalonde(by_answer(found[k])[m]) for k in CONTROLS for m in (OURS, "DoubleML")}
    table = pd.DataFrame(table).T.rename_axis(["controls", "method"])
    yield "lalonde", pages.percent(["holds 1,794"], table)
    table = pd.DataFrame({name: _conditional(by_data[name]) for name in WITH_ROWS}).T
    yield "conditional", pages.percent(["coverage"], table).rename_axis("data")
