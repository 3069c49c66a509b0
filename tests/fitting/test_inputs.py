"""Inputs that are not a table, from the fit to its tables and predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from tests.fitting.test_device import PeakMemory
from tests.helpers import CPU, campaign, light
from torch_brs import BRSRegressor, BRSWarning, learners, load, simulate
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.inputs import ITEMS_AT_ONCE
from torch_brs.data.study import prepare
from torch_brs.fitting import pipeline
from torch_brs.fitting.recipe import make_recipe, recipe_for
from torch_brs.learners.folds import held_out
from torch_brs.learners.neural import module_training
from torch_brs.report.plots import PLOTS, TARGETING_PLOTS


def pictured(n, rng):
    """The brightness of a picture confounds. The effect is 1, and the raw difference near 2.6."""
    level = rng.standard_normal(n)
    z = (rng.logistic(size=n) < level).astype(int)
    y = z + 2 * level + 0.5 * rng.standard_normal(n)
    pictures = level[:, None, None] + 0.1 * rng.standard_normal((n, 3, 3))
    return None, y, z, 1.0, torch.tensor(pictures)


_, Y, Z, _, PICTURES = pictured(400, np.random.default_rng(0))


def flat():
    return nn.Sequential(nn.Flatten(), nn.Linear(9, 1))


def reading(module=flat, steps=100, reads="inputs", **options):
    reader = learners.TorchModule(module, 2, 0.04, max_steps=steps, pooled=True, reads=reads)
    chosen = {"outcome_learners": [reader], "propensity_learners": None, "folds": 2}
    return light(**chosen | {"metric": None} | options)


@pytest.fixture(scope="module")
def fit():
    return reading().fit(None, Y, Z, inputs=PICTURES)


@pytest.mark.thorough
def test_a_confounder_in_a_picture_is_adjusted_for_and_shows_in_the_balance(fit, tmp_path):
    assert abs(fit.effect().mean - 1) < 3 * fit.effect().sd < 0.4
    assert not any("learner" in note for note in fit.warnings_)
    balance = fit.balance()
    assert len(balance) == 3 and (balance.before > 0.6).all() and (balance.after.abs() < 0.25).all()
    fit.save(tmp_path / "fit.brs")
    assert load(tmp_path / "fit.brs").balance().equals(balance)
    fit.report(tmp_path / "fit.html", by=Y > 0)
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert page.count("data:image/png") == len(PLOTS) + len(TARGETING_PLOTS)
    assert "inputs: logit of treatment" in page


def test_new_rows_are_predicted_by_a_fit_that_has_let_go_of_its_inputs(fit):
    stored = pickle.dumps(fit)
    assert PICTURES[5].numpy().tobytes() not in stored
    effects = pickle.loads(stored).predict(None, inputs=PICTURES[:50])
    assert len(effects) == 50 and effects.median() == pytest.approx(1, abs=0.3)
    assert effects[7] == pytest.approx(fit.predict(None, inputs=PICTURES[7:8])[0], abs=1e-4)
    with pytest.raises(ValueError, match="Pass those of the new rows as inputs"):
        fit.predict(None)
    with pytest.raises(ValueError, match=r"float32 \(9,\), and in the fit it had.*\(3, 3\)"):
        fit.predict(None, inputs=PICTURES.flatten(1))


class Keyed(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = flat()

    def forward(self, inputs):
        assert inputs["mask"].dtype == torch.bool and inputs["token"].dtype == torch.uint8
        return self.layers(inputs["picture"])


def learned(estimator, *data, **options):
    study = prepare(*data, **options)
    batch = stack([study], [Stream(0)], CPU)
    return batch, pipeline.learn(batch, recipe_for(estimator.get_params(deep=False), study), [])


@pytest.mark.thorough
def test_every_form_of_inputs_gives_the_same_predictions():
    keyed = {"picture": PICTURES, "mask": PICTURES > 0, "token": torch.ones(400, dtype=torch.uint8)}
    items = [{name: each[row] for name, each in keyed.items()} for row in range(400)]
    forms = [(flat, PICTURES.float().requires_grad_()), (flat, PICTURES.numpy())]
    forms += [(flat, TensorDataset(PICTURES)), (lambda: Keyed(), keyed), (lambda: Keyed(), items)]
    means = [
        learned(reading(net, 3), None, Y, Z, inputs=x)[1].crossfits.outcome.mean for net, x in forms
    ]
    assert all(torch.equal(mean, means[0]) for mean in means)


class Checking(nn.Linear):
    """Its table and its inputs hold the same number."""

    def __init__(self, features):
        super().__init__(features, 1)

    def forward(self, features, inputs):
        assert (
            len(inputs) < 3 or torch.corrcoef(torch.stack([features[:, 0], inputs]))[0, 1] > 0.999
        )
        return super().forward(features)


@pytest.mark.thorough
def test_rows_that_are_left_out_or_copied_stay_with_their_inputs():
    X, y, z = campaign(300)
    y = y.mask(X.index % 7 == 0)
    z = z.mask(X.index % 11 == 0)
    inputs = torch.tensor(X.a.mask(z.isna()).to_numpy())  # rows that are left out may have gaps
    options = {"inputs": inputs, "control": "none", "frequency_weight": X.index % 3}
    estimator = reading(Checking, 2, "both", missing="model", draws=20)
    estimator.set_params(propensity_learners=estimator.outcome_learners)
    fit = estimator.fit(X, y, z, **options)
    assert fit.n_ < 200 and not any("dropped" in note for note in fit.warnings_)
    assert "Checking" in fit.learner_table().loc["observation"].index
    assert fit.balance(arm="call").notna().all(axis=None)
    assert fit.predict(X, inputs=torch.tensor(X.a.to_numpy())).shape == (300, 2)
    with pytest.raises(ValueError, match="Checking was dropped.*AssertionError"):
        estimator.fit(X, y, z, **options | {"inputs": inputs.nan_to_num().roll(1)})


def test_a_rows_own_outcome_does_not_move_it_in_the_metric():
    def points(y):
        batch, found = learned(reading(steps=10, representation=False), None, y, Z, inputs=PICTURES)
        return found.crossfits.outcome.mean[0], found.points(batch.x, found.crossfits.outcome.mean)[
            0
        ]

    fold = held_out(stack([prepare(None, Y, Z, inputs=PICTURES)], [Stream(0)], CPU), 2)[
        0, 0
    ].numpy()
    swapped = Y.copy()
    swapped[fold] = Y[fold][::-1]
    (before, placed), (after, _) = points(Y), points(swapped)
    torch.testing.assert_close(before[:, fold], after[:, fold], atol=1e-5, rtol=0)
    assert (before - after)[:, ~fold].abs().mean() > 0.05
    assert np.corrcoef(placed[:, 0], before[0, :, 0])[0, 1] == pytest.approx(1)


class Frames(Dataset):
    def __init__(self, side):
        self.side = side

    def __len__(self):
        return 400

    def __getitem__(self, row):
        return torch.full((1, self.side, self.side), Y[row])


@pytest.mark.thorough
def test_a_dataset_is_never_held_whole(monkeypatch):
    monkeypatch.setattr(module_training, "CPU_STACK_BYTES", 2**18)
    estimator = reading(lambda: nn.Sequential(nn.AdaptiveAvgPool2d(3), flat()), 1)
    estimator.set_params(propensity_learners=[learners.KnownPropensity(0.5)])
    estimator.outcome_learners[0].set_params(batch_size=8)
    with PeakMemory() as memory:
        learned(estimator, None, Y, Z, inputs=Frames(150))
    assert memory.peak < 0.2 * 400 * 4 * 150**2


def test_a_role_left_open_borrows_the_others_network_without_its_loss():
    own = learners.TorchModule(flat, reads="inputs", loss=nn.HuberLoss())
    for features, names in ((0, []), (3, ["FastMLP", "Boosting", "GLM"])):
        options = {"outcome_learners": {"own": own}, "representation": False}
        recipe = make_recipe(options, 400, features)
        assert list(recipe.propensity_learners) == [*names, "own"]
        assert recipe.propensity_learners["own"].loss is None is not own.loss


def test_only_a_list_of_readers_alone_is_added_to():
    own = learners.TorchModule(flat, reads="inputs")

    def outcome(chosen, **options):
        return list(make_recipe({"outcome_learners": chosen, **options}, 5000, 3).outcome_learners)

    added = ["Embeddings", "FastMLP", "Boosting", "GLM"]
    mixed = {"own": own, "linear": learners.GLM()}
    assert outcome({"own": own}) == ["own", *added]
    assert outcome({"own": own}, folds=1) == ["own"]
    assert outcome(mixed) == ["own", "linear"]
    assert outcome(mixed, representation=True) == ["own", "linear", *added]


@pytest.mark.thorough
def test_a_study_takes_inputs_from_its_design():
    def brightness(X, y, z, inputs):
        return np.linalg.lstsq(np.column_stack([z, inputs.mean((1, 2)), 1 + 0 * z]), y)[0][0]

    methods = {
        "brs": reading(metric="standardized"),
        "own": brightness,
        "raw": lambda X, y, z: np.polyfit(z, y, 1)[0],
    }

    def with_a_table(n, rng):
        return rng.standard_normal(n), *pictured(n, rng)[1:]

    methods["brs"].set_params(propensity_learners=methods["brs"].outcome_learners)
    runs = simulate(with_a_table, 300, 2, methods | {"table": light()})
    estimates = runs.estimates.set_index("method").estimate
    assert estimates[["brs", "own"]].to_numpy() == pytest.approx(1, abs=0.35)
    assert (estimates[["raw", "table"]] > 2).all()


class Changing(Dataset):
    """Its items shrink once a minibatch is under way, to a shape that would broadcast."""

    full_reads = 0

    def __len__(self):
        return 400

    def __getitems__(self, rows):
        self.full_reads += len(rows) == ITEMS_AT_ONCE
        return [torch.ones(1 if self.full_reads == 2 else 3, 3) for _ in rows]


GAPPY = PICTURES.index_fill(0, torch.tensor([17]), torch.nan)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (PICTURES[:399], "X has 400 rows but inputs has 399"),
        ({"a": PICTURES, "b": PICTURES[1:]}, "they have 399, 400"),
        (GAPPY, "missing or infinite values, in row 17"),
        (TensorDataset(GAPPY), "missing or infinite values, in row 17"),
        (DataLoader(PICTURES), "pass a Dataset"),
        (["text"] * 400, "token numbers"),
        (pd.DataFrame({"a": Y}), "pass a table as X"),
        ([torch.ones(1 + row % 2, 9) for row in range(400)], "pad them to one shape"),
        (Changing(), "one has torch.float32 .1, 3., unlike those before it"),
        (PICTURES[:, 0], "No propensity learner that reads the inputs could be fitted"),
        (None, "reads inputs, and there are none"),
    ],
)
def test_bad_inputs_are_refused(inputs, message):
    reader = learners.TorchModule(flat, reads="inputs", max_steps=2)
    estimator = light(outcome_learners=[reader], propensity_learners=[reader, learners.GLM()])
    with pytest.raises(ValueError, match=message):
        estimator.fit(np.arange(400.0) ** 0.5, Y, Z, inputs=inputs)


def test_inputs_that_a_role_does_not_read_never_pass_for_adjusted(fitted, data):
    X = np.arange(400.0) ** 0.5
    with pytest.raises(ValueError, match="No learner reads the inputs"):
        light().fit(X, Y, Z, inputs=PICTURES)
    with pytest.warns(BRSWarning, match="No propensity learner reads the inputs"):
        reading(propensity_learners=[learners.GLM()], draws=20).fit(X, Y, Z, inputs=PICTURES)
    with pytest.raises(ValueError, match="GLM was dropped.*X has none"):
        reading(propensity_learners=[learners.GLM()]).fit(None, Y, Z, inputs=PICTURES)
    with pytest.raises(ValueError, match="nothing to adjust for"):
        light().fit(None, Y, Z)
    with pytest.raises(ValueError, match="The fit had no inputs"):
        fitted.predict(data[0], inputs=PICTURES)
    with pytest.raises(ValueError, match="reads inputs, and there are none"):
        BRSRegressor(reading().outcome_learners).fit(X[:, None], Y)
