"""Train a ``Scorer`` on a fit's own predictions (Buciluă, Caruana and Niculescu-Mizil, 2006).

Those have no noise, so it can learn from made-up rows too: fitted ones, with some of their values
taken from other rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.checks import listing
from torch_brs._support.notes import CAUTION, Note
from torch_brs.data.encoder import Rule
from torch_brs.data.limits import MAX_LEVELS
from torch_brs.data.reading_rules import as_given
from torch_brs.data.spelling import match_columns
from torch_brs.fitting.fit import Fit
from torch_brs.targeting.own_rules import reading_in
from torch_brs.targeting.scorer import Scorer, sealed
from torch_brs.targeting.scorer_inputs import ScorerInputs

#: It learns from so many rows, and from fewer if they would have more than so many values.
ROWS = 24_000
MOST_VALUES = 2 * 10**7
#: This share of a made-up row's values is from other rows.
SWAPPED = 0.3
#: About this share of those rows have a number from anywhere within the bounds of new rows.
ANYWHERE = 0.05
#: This share of the fitted rows, up to so many, is kept to judge it by.
JUDGING_SHARE = 0.2
MOST_JUDGING = 5000
WIDTH = 64
#: The first layer is narrowed to have no more weights, which keeps a file within a megabyte.
MOST_WEIGHTS = 50_000
STEPS = 2000
BATCH = 256
LEARNING_RATE = 0.01
#: With more features than units, this penalty switches off those that do not matter.
GROUP_LASSO = 0.002
DECIMALS = 4
#: It strays if its error is this share of the SD of what it follows, and of the average effect's.
STRAYING = 0.3


def _described(rule: Rule, plain: dict[str, Any], values: pd.Series, weight: np.ndarray) -> dict:
    """A covariate's rule, with what the network needs to read it."""
    if rule.levels is not None:
        shares = np.bincount(values.cat.codes, weight, len(rule.levels)) / weight.sum()
        return plain | {"bounds": [0.0, 0.0], "shares": shares.round(6).tolist()}
    numbers = values.to_numpy(float).clip(*rule.bounds)
    low, high = np.quantile(numbers, [0.1, 0.9])
    scale = (high - low) / 2 or numbers.std() or 1.0
    bounds = list(map(float, rule.bounds))
    return plain | {"bounds": bounds, "centre": float(low + high) / 2, "scale": float(scale)}


def _made_up(
    rows: pd.DataFrame, rules: Sequence[Rule], count: int, rng: np.random.Generator
) -> pd.DataFrame:
    base = rng.integers(len(rows), size=count)
    columns = {}
    for name, values in rows.items():
        source = np.where(rng.random(count) < SWAPPED, rng.integers(len(rows), size=count), base)
        columns[name] = values.array.take(source)
    numbers = [rule for rule in rules if rule.levels is None and rows[rule.name].nunique() > 2]
    for rule in numbers:
        is_anywhere = rng.random(count) < ANYWHERE / len(numbers)
        columns[rule.name] = np.where(
            is_anywhere, rng.uniform(*rule.bounds, count), columns[rule.name]
        )
    return pd.DataFrame(columns)


def _trained(features: np.ndarray, targets: np.ndarray, rng: np.random.Generator) -> list[dict]:
    """The layers of a rectified network. Its last one starts at 0, which is a constant effect."""
    x, y = torch.tensor(features), torch.tensor(targets).float()
    sizes = [x.shape[1], min(WIDTH, MOST_WEIGHTS // x.shape[1]), WIDTH, y.shape[1]]
    weights = [x.new_tensor(rng.normal(0, a**-0.5, (a, b))) for a, b in pairwise(sizes)]
    weights[-1].zero_()
    is_wide = x.shape[1] > WIDTH
    biases = [x.new_zeros(size) for size in sizes[1:]]
    with torch.inference_mode(False), torch.enable_grad():
        weights, biases = (
            [each.clone().requires_grad_() for each in part] for part in (weights, biases)
        )
        groups = [{"params": weights[:1]}, {"params": [*weights[1:], *biases]}]
        rates = [LEARNING_RATE * min(1, WIDTH / x.shape[1]) ** 0.5, LEARNING_RATE]
        adam = torch.optim.AdamW(groups, weight_decay=0.01)
        schedule = torch.optim.lr_scheduler.OneCycleLR(adam, rates, STEPS, pct_start=0.1)
        for rows in torch.tensor(rng.integers(len(x), size=(STEPS, BATCH))):
            hidden = x[rows]
            for weight, bias in zip(weights[:-1], biases):
                hidden = torch.addmm(bias, hidden, weight).relu()
            adam.zero_grad()
            loss = (torch.addmm(biases[-1], hidden, weights[-1]) - y[rows]).square().mean()
            if is_wide:
                loss = loss + GROUP_LASSO * weights[0].norm(dim=1).sum()
            loss.backward()
            adam.step()
            schedule.step()

    def plain(values: torch.Tensor) -> list[Any]:
        return list(values.detach().double().numpy().round(DECIMALS).tolist())

    return [{"weight": plain(w), "bias": plain(b)} for w, b in zip(weights, biases)]


def _rows(fit: Fit, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Those to learn from and those to judge by, as the user would give them."""
    record = fit.record
    share = np.bincount(record.source, record.weight)
    order = rng.permutation(len(share))
    is_whole = len(share) < 100  # such as the few cells of a table of counts
    judged = order if is_whole else order[: min(MOST_JUDGING, round(JUDGING_SHARE * len(order)))]
    learned = order if is_whole else order[len(judged) :]
    codes = [len(rule.ranks) for rule in fit.encoder.rules if rule.ranks is not None]
    levels = sum(count for count in codes if count <= MAX_LEVELS + 1)
    count = min(ROWS, MOST_VALUES // (len(fit.encoder.features) + levels))

    def drawn(rows: np.ndarray, size: int) -> pd.DataFrame:
        if np.ptp(share) > 0:
            rows = rng.choice(rows, size, p=share[rows] / share[rows].sum())
        return record.covariates.iloc[record.first_copies[rows[:size]]]

    real = drawn(learned, 3 * count // 4)
    both = pd.concat([real, _made_up(real, fit.encoder.rules, count - len(real), rng)])
    reading = reading_in(record)
    return as_given(reading, both), as_given(reading, drawn(judged, MOST_JUDGING))


def _chosen(fit: Fit, columns: Any, notes: list[Note]) -> list[Rule]:
    wide = [rule.name for rule in fit.encoder.rules if len(rule.levels or ()) > MAX_LEVELS + 1]
    chosen = fit.encoder.names
    if columns is not None:
        names = [columns] if isinstance(columns, str) else list(map(str, columns))
        chosen = list(match_columns(names, fit.encoder.names, notes).values())
    if wide := [name for name in chosen if name in wide]:
        raise ValueError(
            f"A scorer reads at most {MAX_LEVELS:,} levels of a category, and {listing(wide)} has "
            "more. Name the other covariates as columns."
        )
    if columns is not None and not chosen:
        raise ValueError("columns is empty. Name at least one covariate, or leave it out.")
    return [rule for rule in fit.encoder.rules if rule.name in chosen]


def _straying(fit: Fit, fidelity: pd.DataFrame) -> list[Note]:
    record = fit.record
    sds = [record.effect(each).sd for each in record.usual_contrasts if each.name == "ate"]
    strays = fidelity[fidelity.rmse > STRAYING * np.maximum(fidelity.sd, sds)]
    return [
        Note(
            "rough_scorer",
            CAUTION,
            f"The scorer follows predict only roughly for {arm!r}: they differ by {row.rmse:.2g}, "
            f"and the effects have an SD of {row.sd:.2g}. Give it more columns, or serve predict.",
        )
        for arm, row in strays.iterrows()
    ]


def distil(fit: Fit, columns: Any, strict: bool, notes: list[Note]) -> Scorer:
    record = fit.record
    fit.findings.check_covariates()
    if fit.reads_inputs:
        raise ValueError("This fit reads inputs or text, and a scorer only a table. Serve predict.")
    rules = _chosen(fit, columns, notes)
    plain = {each["name"]: each for each in reading_in(record)["rules"]}
    covariates = [
        _described(rule, plain[rule.name], record.covariates[rule.name], record.weight)
        for rule in rules
    ]
    rng = record.stream("scorer").generator()
    learned, judged = _rows(fit, rng)

    def effects(rows: pd.DataFrame) -> np.ndarray:
        return fit.conditional_effects(rows, None, None, False, []).to_numpy()

    targets = effects(learned)
    centre, scale = targets.mean(0), targets.std(0)
    inputs = ScorerInputs(rules, covariates, fit.given, False)
    features = inputs.features(*inputs.read(learned, []))
    parts = {
        "names": record.names,
        "arms": record.arms.shown_labels,
        "is_risk": record.family == "bernoulli",
        "given": fit.given,
        "strict": strict,
        "covariates": covariates,
        "layers": _trained(features, (targets - centre) / scale.clip(1e-300), rng),
        "centre": centre.tolist(),
        "scale": scale.tolist(),
    }
    wanted = effects(judged)
    error = np.reshape(Scorer(parts)._predict(judged, []).to_numpy(), wanted.shape) - wanted
    measures = {"rmse": np.sqrt((error**2).mean(0)), "largest": np.abs(error).max(0)}
    measures["sd"] = wanted.std(0)
    scorer = Scorer(sealed(parts | {"fidelity": {k: v.tolist() for k, v in measures.items()}}))
    notes += _straying(fit, scorer.fidelity)
    return scorer
