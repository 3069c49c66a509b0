"""A program written against release 0.1.0, with every name, argument and flag that it documents.

It passes on that release too. To run there, it uses none of the tests' helpers.
"""

import inspect
import json
import shlex
from operator import attrgetter
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pygam
import pytest
import torch
from distributed import Client, LocalCluster
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn

import torch_brs
from torch_brs import (
    BRSDR,
    BRSClassifier,
    BRSRegressor,
    BRSWarning,
    Prior,
    learners,
    load,
    read_table,
    simulate,
    synthesize,
)
from torch_brs.cli import main
from torch_brs.simulation.runs import Runs

SIGNATURES = json.loads(Path(__file__).with_name("signatures_0_1_0.json").read_text())
RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=240), "code": RNG.integers(3, size=240)})
Z = (RNG.logistic(size=240) < 0.5 * X.a).astype(int)
Y = X.a + 2 * Z + 0.5 * RNG.normal(size=240)
TABLE = X.assign(y=Y, z=Z.map({0: "placebo", 1: "drug"}), weight=1 + X.code, ward=X.index // 2)
TABLE["fate"] = np.where(Y + RNG.normal(size=240) > 1, "lived", "died")
SHORT = {"chains": 1, "warmup": 30, "draws": 120, "seed": 0}
GLMS = {"outcome_learners": [learners.GLM()], "propensity_learners": [learners.GLM()]}
INTERVAL = ["mean", "sd", "lower", "upper"]


#: The networks now suit these to the data, unless a program sets them.
TRAINING = ["learning_rate", "weight_decay", "batch_size", "max_steps", "patience"]
RETUNED = {
    "learners.MLP": TRAINING,
    "learners.TwoHeadedMLP": TRAINING,
    "learners.TorchModule": ["weight_decay", "max_steps", "patience"],
}


def without_retuned_default(name, parameter):
    option, equals, _ = parameter.partition("=")
    return option + equals if option in RETUNED.get(name, ()) else parameter


def as_text(parameter):
    star = "*" if parameter.kind == parameter.KEYWORD_ONLY else ""
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return f"{star}{parameter.name}{default}"


def test_every_parameter_keeps_its_name_place_and_default():
    for name, then in SIGNATURES.items():
        parameters = inspect.signature(attrgetter(name)(torch_brs)).parameters.values()
        now = [without_retuned_default(name, as_text(each)) for each in parameters]
        then = [without_retuned_default(name, each) for each in then]
        positional = [each for each in then if not each.startswith("*")]
        assert now[: len(positional)] == positional and set(then) <= set(now), name
        assert all("=" in each for each in set(now) - set(then)), name


@pytest.mark.thorough
def test_the_networks_train_with_this_releases_defaults_spelled_out():
    chosen = [
        learners.MLP((32, 32), 4, 0.01, 0.05, 64, 2000, 6, True),
        learners.TorchModule(lambda width: nn.Linear(width, 1), 2, 0.01, 0.05, 64, 2000, 4, False),
    ]
    est = BRSDR(**GLMS | {"outcome_learners": chosen}, metric="standardized", folds=2, **SHORT)
    losses = est.fit(X, Y, treatment=Z).learner_table().loc["treated"].loss
    assert len(losses) == 2 and (losses < 0.5).all() and abs(est.effect().mean - 2) < 0.3


def test_a_fit_and_all_that_it_answers(tmp_path):
    prior = Prior((1, 0.005), (1, 0.005), (0.5, 2), True, weight_mean=(0, 1), weight_variance=0.1)
    est = BRSDR(
        preset="default",
        outcome_learners={"linear": learners.GLM("ridge", 1.0)},
        propensity_learners=[LogisticRegression()],
        folds=2,
        metric=lambda frame: frame[["a"]],
        neighbors=5,
        kernel=gpytorch.kernels.MaternKernel(1.5),
        prior=prior,
        clip=0.02,
        mixing_moves=False,
        family="gaussian",
        missing="error",
        device="cpu",
        backend="numba",
        memory_gb=1,
        progress=False,
        **SHORT,
    )
    est.fit(
        TABLE.drop(columns="fate"),
        "y",
        "z",
        sample_weight="weight",
        clusters="ward",
        treated="drug",
    )
    effect = est.effect("ate")
    assert abs(effect.mean - 2) < 3 * effect.sd < 0.4 and effect.interval(0.9)[0] < effect.mean
    assert effect.draws.shape == (120,) and effect.by_chain.shape == (1, 120)
    assert effect.rhat < 1.2 and effect.ess > 20 and (est.n_, est.seed_) == (240, 0)
    assert est.predict(X).name == "effect" and list(est.predict(X, interval=0.9)) == INTERVAL
    est.save(tmp_path / "fit.brs")
    for result in (est, load(tmp_path / "fit.brs")):
        assert list(result.summary(0.9).index) == ["ate", "att", "atc", "ato", "mean1", "mean0"]
        assert list(result.summary()) == [*INTERVAL, "rhat", "ess"]
        groups = result.group_effects("code", "att", 0.9)
        assert list(groups) == [*INTERVAL, "n", "treated", "note"] and len(groups) == 3
        assert list(result.comparators("atc", 0.9).index) == ["linear", "SA", "BRS"]
        assert list(result.learner_table().index.unique(0)) == ["control", "treated", "propensity"]
        assert list(result.nuisances()) == ["mu0", "mu1", "propensity"]
        assert list(result.overlap("ato").index) == ["control", "treated"]
        assert list(result.balance("att")) == ["before", "after"]
        assert result.convergence().rhat["ate"] == effect.rhat
        assert 0 < result.sensitivity("ate", 0.9).robustness_value_interval < 1
        assert result.to_arviz().posterior.ate.shape == (1, 120)
        assert isinstance(result.warnings_, list)
    for kind in ("posterior", "forest", "overlap", "balance", "trace", "weights"):
        assert est.plot(kind, "att", "a").axes
    assert est.plot("posterior", "mean1").axes and est.plot("forest", "mean0").axes
    est.export(tmp_path / "balance.csv", table="balance")
    assert list(pd.read_csv(tmp_path / "balance.csv")) == ["covariate", "before", "after"]


def test_a_binary_outcome_and_the_warning_class():
    est = BRSDR(
        "paper", **GLMS, prior=Prior.paper(), kernel="matern52", metric=X.to_numpy(), **SHORT
    )
    with pytest.warns(BRSWarning, match="no outcome"):
        est.fit(X, TABLE.fate.mask(X.index < 3), treatment=torch.tensor(Z), event="lived")
    assert est.effect("risk_difference").mean == est.effect("ate").mean > 0
    assert est.effect("odds_ratio").mean > est.effect("risk_ratio").mean > 1
    assert est.sensitivity("risk_ratio").e_value > 1


class Slope(learners.Learner):
    pooled = True

    def fit(self, task):
        assert task.x.frames[0].shape[1] == task.x.values.shape[2] == 3
        design = nn.functional.pad(task.x.values, (1, 0), value=1.0).unsqueeze(1)
        rows = task.train.unsqueeze(-1)
        self.slope = torch.linalg.lstsq(design * rows, task.y[:, None, :, None] * rows).solution
        return self

    def predict(self, x, wanted):
        design = nn.functional.pad(x.values, (1, 0), value=1.0).unsqueeze(1)
        return (design @ self.slope).squeeze(-1), torch.zeros(wanted.shape)


@pytest.mark.parametrize(
    "chosen",
    [
        [Slope(), learners.GQM(penalty="lasso"), learners.GAM(penalty=None)],
        [
            learners.GaussianProcess(steps=5),
            learners.Boosting(resamples=2),
            learners.PyGAM(pygam.l(0)),
        ],
        [
            learners.MLP(max_steps=40),
            learners.TwoHeadedMLP(max_steps=40),
            learners.BayesianMLP(steps=9),
        ],
        [
            learners.TorchModule(
                lambda features: nn.Linear(features, 1), max_steps=20, pooled=True
            ),
            learners.Sklearn(Ridge()),
            learners.Predictions(np.column_stack([X.a, X.a + 2]), 0.01),
        ],
    ],
)
def test_every_learner(chosen):
    known = [learners.KnownPropensity(1 / (1 + np.exp(-0.5 * X.a)))]
    est = BRSDR(outcome_learners=chosen, propensity_learners=known, metric="standardized", folds=2)
    est.set_params(**SHORT).fit(X, Y, treatment=Z)
    assert len(est.learner_table().loc["treated"]) == 3 and abs(est.effect().mean - 2) < 0.3


def test_the_synthesis_alone():
    options = {"neighbors": 5, "kernel": "matern32", "prior": Prior(), "progress": False, **SHORT}
    options |= {"device": "cpu", "backend": "auto"}
    supervised = options | {"learners": [learners.GLM()], "metric": "standardized", "folds": 2}
    regressor = BRSRegressor(**supervised).fit(X, Y)
    wide, narrow = (regressor.predict(X, return_std=True, noise=each)[1] for each in (True, False))
    assert (wide > narrow).all() and list(regressor.learner_table_) == ["loss", "weight"]
    chance, sd = BRSClassifier(**supervised).fit(X, Z).predict_proba(X, return_std=True)
    assert chance.shape == (240, 2) and sd.shape == (240,)
    guess = np.column_stack([X.a, Z])
    options |= {"mixing_moves": True, "memory_gb": 1, "standardize": True, "keep_draws": True}
    posterior = synthesize(X, Y, guess, 0 * guess, family="gaussian", mask=X.index > 9, **options)
    assert posterior.fitted_mean.shape == posterior.fitted_sd.shape == (240,)
    assert posterior.weight.shape == posterior.field_variance.shape == posterior.range.shape
    assert posterior.fitted_draws.shape == (*posterior.noise_variance.shape, 240)


def test_studies(tmp_path, capsys):
    def design(n, rng):
        return X, Y + rng.normal(size=n), Z, 2.0

    methods = {"own": lambda X, y, z: (2.0, 1.0, 3.0), "sic": "sic", "brs": BRSDR(**GLMS, **SHORT)}
    options = {
        "device": "cpu",
        "backend": "auto",
        "batch_size": 2,
        "memory_gb": 1,
        "progress": False,
    }
    runs = simulate(design, 240, 2, methods, 1, out=tmp_path / "own", workers=None, **options)
    assert list(runs.summary().index) == list(methods) and runs.summary().rmse.max() < 0.5
    columns = ["replicate", "method", "truth", "estimate", "lower", "upper", "clipped"]
    columns += ["warnings", "error"]
    assert list(runs.estimates) == columns and runs.seconds > 0
    pd.testing.assert_frame_equal(Runs.load(tmp_path / "own").estimates, runs.estimates)

    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    threads = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with LocalCluster(dashboard_address=None, **threads, **loopback) as cluster:
        with Client(cluster) as client:
            runs = simulate("sim3-s2", 99, 1, ["m1", "m2", "m3", "gqm", "bma"], client=client)
        assert runs.estimates.error.isna().all()
        flags = ["--n", "60", "--replicates", "2", "--methods", "glm,sa", "--batch-size", "1"]
        flags += ["--json", "--no-progress"]
        flags += ["--out", str(tmp_path / "cli"), "--scheduler", cluster.scheduler_address]
        assert main(["simulate", "sim2-omit", *flags]) == 0
    assert [row["method"] for row in json.loads(capsys.readouterr().out)] == ["glm", "sa"]
    assert main(["simulate", "sim2-omit", *flags[:-2], "--workers", "1"]) == 0


@pytest.mark.thorough
def test_files_and_every_flag_of_fit(tmp_path, capsys):
    TABLE.to_excel(tmp_path / "t.xlsx", sheet_name="trial", index=False)
    table = read_table(tmp_path / "t.xlsx", ["a"], encoding="utf-8", decimal=".", sheet="trial")
    np.testing.assert_allclose(table.a, X.a)
    flags = shlex.split(
        "--outcome fate --treatment z --covariates a,code --categorical code --weights weight "
        "--clusters ward --by code --treated drug --event lived --missing impute "
        "--encoding utf-8 --decimal . --sheet trial --preset paper --family bernoulli --chains 1 "
        "--warmup 30 --draws 120 --neighbors 5 --folds 2 --clip 0.02 --seed 1 --device cpu "
        "--backend auto --memory-gb 1 --progress --json"
    )
    outputs = {"--report": "r.html", "--export": "tables.xlsx", "--save": "r.brs"}
    for flag, name in outputs.items():
        flags += [flag, str(tmp_path / name)]
    assert main(["fit", str(tmp_path / "t.xlsx"), *flags]) == 0
    document = json.loads(capsys.readouterr().out)
    keys = {"n", "effects", "warnings", "overlap", "sensitivity", "preset", "seed", "groups"}
    assert keys <= set(document) and list(document["effects"]["ate"]) == [*INTERVAL, "rhat", "ess"]
    assert list(document["overlap"]) == ["control", "treated"]
    assert list(document["sensitivity"]) == ["robustness_value", "robustness_value_interval"]
    assert [row["group"] for row in document["groups"]] == [0, 1, 2]
    assert all((tmp_path / name).stat().st_size for name in outputs.values())
    assert main(["fit", "absent.csv", "--outcome", "y", "--treatment", "z"]) == 2
