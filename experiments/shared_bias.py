"""The default on the families of designs: its errors, intervals and warnings, beside its peers'."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import families
import pages
import peers
import shared_bias_tables as tables
import strong_peers
from fine_confounders import plain_stack, uncorrected
from study import SEED, Options, Table, variants
from torch_brs import BRSDR, Sample
from torch_brs.effects.estimands import EVERYONE
from torch_brs.fitting import drawing, shared_bias

#: By number of rows, which draws of each family are run. Those below 300 were seen before the
#: default had its present form, so they serve only to pair it with the peers.
DRAWS = {
    1000: [*range(200, 220), *range(600, 660)],
    10_000: [*range(200, 205), *range(300, 350)],
    100_000: [200, *range(400, 412)],
}
#: Likewise for each peer. "DoubleML" has tuned LightGBM, and a model for each arm.
PEERS_DRAWS = {
    "stack": {1000: range(200, 220), 10_000: range(200, 205), 100_000: range(200, 201)},
    "grf": {1000: range(200, 205)},
    "DoubleML": {1000: range(100), 10_000: range(50)},
    "BART": {1000: range(25)},
}
#: The correction with other constants.
ABLATIONS = {
    "no jackknife": {"_jackknife_variance": lambda crossfit, weights, mean: 0 * mean[:, :1, :1]},
    "no neighbours": {
        "second_order": lambda *given: (0 * given[-1], 0 * given[-1], 0 * given[1].inverse[..., :1])
    },
    "half the random part": {"SCATTER_INFLATION": 1.0},
    "error of 0.9 variances": {"MSE_INFLATION": 0.9},
    "error of 3.6 variances": {"MSE_INFLATION": 3.6},
    "prior SD of 0.35": {"BIAS_PRIOR_SD": 0.35},
    "prior SD of 1": {"BIAS_PRIOR_SD": 1.0},
    "0 SDs beyond the data": {"EXTRAPOLATION_SDS": 0.0},
}


STACKED = "lasso", "LightGBM", "network"
VARIANTS = "own stack", "synthesis alone", *tables.ABLATED, *STACKED
MEASURES = "warned", "loss", *(f"loss of {name}" for name in STACKED)


def _design(
    family: str, draws: Sequence[int], seed: int, n: int, rng: Any, replicate: int
) -> Sample:
    """A draw has its own generator, so that it is the same in the studies of all methods."""
    data = families.draw(family, n, seed, draws[replicate])
    truth = dict.fromkeys(("ate", *VARIANTS), data.ate) | dict.fromkeys(MEASURES, 0)
    truth["sample ATE"] = data.effects.mean()
    truth["sample ATT"] = data.effects[data.treatment == 1].mean()
    return Sample(*data[:3], truth, extras={"draw": draws[replicate]})


def _ablations(fit: Any, guessed: tuple, given: tuple) -> dict[str, dict[str, float]]:
    """Normal intervals. The tuples are what the fit's guess and its correction were made from."""
    record = fit._record
    in_arm = record.z == np.arange(2)[:, None]
    is_control = np.arange(2)[:, None] == record.arms.control
    unbalanced = (1 - record.residual_weights(EVERYONE) * in_arm) * np.where(is_control, -1, 1)

    def moves(directions: np.ndarray) -> np.ndarray:
        return record.scale * (directions * unbalanced[:, None]).sum(0).mean(-1)

    changed = {"no correction": np.zeros_like(record.directions), "as it is": record.directions}
    changed["no random part"] = record.directions[:, :4]
    for name, constants in ABLATIONS.items():
        with mock.patch.multiple(shared_bias, **constants):
            guess = shared_bias.Guess.of(*guessed)
            changed[name] = shared_bias.error_directions(*given[:3], guess, *given[4:]).mean(0)
    own = moves(record.directions)
    found = {}
    for name, directions in changed.items():
        other = moves(np.asarray(directions))
        mean = fit.effect().mean - own[0] + other[0]
        # The multipliers are not quite independent of the draws, so this may fall below 0.
        uncorrected = max(fit.effect().sd ** 2 - np.sum(own[1:] ** 2), 0)
        sd = np.sqrt(uncorrected + np.sum(other[1:] ** 2))
        found[name] = {"estimate": mean, "se": sd}
    return found


def _default(X: Any, y: Any, z: Any, draw: int) -> dict[str, Any]:
    guess = mock.patch.object(shared_bias.Guess, "of", wraps=shared_bias.Guess.of)
    correction = mock.patch.object(drawing, "error_directions", wraps=drawing.error_directions)
    with guess as guessed, correction as corrected:
        fit = BRSDR(seed=draw).fit(X, y, z)
    record = fit._record
    nuisances = fit.nuisances()
    found = {
        "ate": fit.effect(),
        "loss": np.mean((y - nuisances.mu1.where(z == 1, nuisances.mu0)) ** 2),
        "warned": fit.bias_check().doubtful.any(),
        "sample ATE": fit.effect("ate", target="sample"),
        "sample ATT": fit.effect("att", target="sample"),
        "own stack": uncorrected(fit, plain_stack(fit)),
        "synthesis alone": uncorrected(fit, record.means),
    }
    is_ablated = len(y) <= tables.MOST_ROWS_BY_FAMILY
    return found | (
        _ablations(fit, guessed.call_args.args, corrected.call_args.args) if is_ablated else {}
    )


def _stack(X: Any, y: Any, z: Any) -> dict[str, Any]:
    """With each of its learners alone."""
    found = strong_peers.doubleml_stack(X, y, z)
    losses = {f"loss of {name}": each.pop("loss") for name, each in found.items()}
    return found | losses | {"ate": found["stack"], "loss": losses["loss of stack"]}


METHODS = {
    "brs": _default,
    "stack": _stack,
    "grf": strong_peers.grf,
    "DoubleML": peers.tuned_doubleml,
    "BART": peers.bart,
}
KEYS = ["family", "rows", "replicate", "method"]


def _estimates(options: Options, method: str, n: int, draws: Sequence[int]) -> pd.DataFrame:
    """By ``KEYS``, with the ``MEASURES`` as columns."""
    seed = SEED if options.seed is None else options.seed
    designs = {family: partial(_design, family, draws, seed) for family in families.FAMILIES}
    chosen = {method: METHODS[method]}
    runs = options.run(f"families {method} {n}", designs, chosen, len(draws), [n], batch_size=1)
    rows = variants(runs).rename(columns={"design": "family", "n": "rows"})
    rows["replicate"] = np.take(draws, rows.replicate)
    table = rows[~rows.method.isin(MEASURES)].set_index(KEYS)
    for measure in ("loss", "warned"):
        own = rows[rows.method.str.startswith(measure)]
        owner = own.method.str.removeprefix(f"{measure} of ").replace(measure, method)
        table[measure] = own.assign(method=owner).set_index(KEYS).estimate
    return table


def _of_the_default(n: int, options: Options) -> Iterator[Table]:
    ours = _estimates(options, "brs", n, DRAWS[n]).reset_index()
    theirs = pd.read_csv(pages.RESULTS / "families_peers.csv")
    yield from tables.all_tables(pd.concat([ours, theirs[theirs.rows == n]]))


def _of_a_peer(peer: str, options: Options) -> Iterator[Table]:
    """Its estimates are published whole, as they take hours and do not change with a release."""
    found = pd.concat([_estimates(options, peer, *each) for each in PEERS_DRAWS[peer].items()])
    table = found[["truth", "estimate", "lower", "upper", "loss"]]
    yield Table("families_peers", table, pd.DataFrame.head, partial=True)


STUDIES = {f"families-{n}": partial(_of_the_default, n) for n in DRAWS}
STUDIES |= {f"families-{peer}": partial(_of_a_peer, peer) for peer in PEERS_DRAWS}
