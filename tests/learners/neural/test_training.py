"""The one trainer, and the built-in networks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.fitting.test_device import Operations, PeakMemory
from tests.helpers import CPU, batch_of, confounded, crossfit_of, light
from torch_brs import BRSDR, BRSWarning, learners, load, simulate
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.fitting.recipe import make_recipe
from torch_brs.full_check.mock_gpu import GPU, MockGpu
from torch_brs.learners.folds import held_out
from torch_brs.learners.neural import mlp
from torch_brs.learners.neural.minibatches import Minibatches, make_copies
from torch_brs.learners.neural.optimizers import LayerwiseAdam, Trainable
from torch_brs.learners.roles import make_task
from torch_brs.simulation import designs
from torch_brs.simulation.differences import differences
from torch_brs.simulation.fingerprint import describe


def regression(X, y, trained, **sampling):
    """One fit, on the first so many rows."""
    batch = stack([prepare(X, y, np.arange(len(y)) % 2, **sampling)], [Stream(0)], CPU)
    train = (torch.arange(len(y)) < trained).view(1, 1, -1)
    return make_task(batch, "response", train, True, "it")


def predicted(learner, task):
    mean, var = learner.fit(task).predict(task.x, torch.ones_like(task.train))
    return (task.centre + task.scale * mean[0])[0].numpy(), (task.scale**2 * var[0])[0].numpy()


def test_on_tensors_of_one_weight_the_optimizer_is_torchs_adamw():
    ours = torch.tensor([[2.0], [-3.0]], dtype=torch.float64, requires_grad=True)
    theirs = ours.detach().clone().requires_grad_()
    optimizer = LayerwiseAdam([Trainable(ours)], 2, 0.01)
    reference = torch.optim.AdamW([theirs], 0.01, (0.9, 0.95), weight_decay=0.1)
    for _ in range(30):
        optimizer.step(lambda: (ours**4).sum(), 1.0, torch.full((2, 1), 0.1, dtype=torch.float64))
        reference.zero_grad()
        (theirs**4).sum().backward()
        reference.step()
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


def test_the_mlp_finds_a_step_and_a_category_among_idle_and_long_tailed_covariates():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1500, 8))
    group = rng.integers(9, size=1500)
    mean = 2 * (x[:, 0] > 0.3) + x[:, 1] + np.linspace(-1, 1, 9)[group]
    x[:, 1] = np.exp(1.5 * x[:, 1])
    X = pd.DataFrame(x).assign(group=pd.Categorical(group))
    task = regression(X, mean + 0.5 * rng.standard_normal(1500), 900)

    def error(learner):
        return np.mean((predicted(learner, task)[0] - mean)[900:] ** 2)

    assert error(learners.MLP(members=2, max_steps=400)) < error(learners.GaussianProcess())


def test_the_data_choose_the_weight_decay():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 10))
    learner = learners.MLP(members=2, weight_decay=[0.01, 8.0], max_steps=100)
    for y, expected in ((rng.standard_normal(400), 8.0), (X[:, 0] * X[:, 1], 0.01)):
        assert learner.fit(regression(X, y, 400)).curves.decay == pytest.approx(expected)


def test_a_bayesian_network_without_hidden_layers_has_the_posterior_of_a_regression():
    """The covariates are independent, so the mean field is nearly exact."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2400, 3))
    y = X @ [1.0, 0.0, -1.0] + rng.standard_normal(2400)
    task = regression(X, y, 2400)
    mean, var = predicted(learners.BayesianMLP((), steps=400, samples=2000), task)
    rows = make_copies(task, 1)[0].training
    design = np.column_stack([X, np.ones(2400)])
    covariance = np.linalg.inv(design[rows].T @ design[rows])
    exact_mean = design @ covariance @ design[rows].T @ y[rows]
    exact_var = ((design @ covariance) * design).sum(1)
    assert np.mean((mean - exact_mean) ** 2 / exact_var) < 0.25
    assert np.mean(var / exact_var) == pytest.approx(1, abs=3 * (2 / 300) ** 0.5)  # held-out noise


def test_dragonnets_shared_layers_learn_the_treatment_which_the_outcome_ignores():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 2))
    z = rng.logistic(size=500) < 2 * X[:, 1]
    batch = batch_of((X, X[:, 0] + rng.standard_normal(500), z))
    task = make_task(batch, "outcome", held_out(batch, 1), True, "it")
    fit = learners.Dragonnet(members=2, weight_decay=0.5, max_steps=100).fit(task)
    given = fit.perceptron.table.scaled(task.x).expand(2, -1, -1), batch.z.expand(2, -1)
    shared = fit.perceptron(fit.weights, *given)[1]
    logits = mlp.affine(fit.weights["propensity"], fit.weights["propensity bias"], shared)[0, 0]
    assert np.polyfit(X[:, 1], logits[1] - logits[0], 1)[0] == pytest.approx(2, abs=0.6)


def test_members_hold_out_whole_clusters_and_train_on_all_their_other_rows():
    X, y, _ = confounded(240)
    cluster = np.arange(240) // 6
    task = regression(X, y, 180, clusters=cluster)
    copies = make_copies(task, 3)
    batches = Minibatches(task, copies).next(20, 16)
    seen = np.concatenate([batch.places for batch in batches], 1)
    for copy, rows in zip(copies, seen):
        assert not set(cluster[rows]) & set(cluster[copy.validation])
        assert set(rows) | set(copy.validation) == set(range(180))
    assert len({tuple(sorted(copy.validation)) for copy in copies}) == 3


@pytest.mark.thorough
@pytest.mark.parametrize(
    "learner",
    [learners.Dragonnet(members=2, max_steps=40), learners.BayesianMLP(steps=40)],
    ids=lambda learner: learner.name,
)
def test_eight_replicates_cost_few_more_operations_than_one_and_change_nothing(learner):
    samples = [confounded(100, k) for k in range(8)]
    batches = batch_of(samples[0]), batch_of(*samples)
    counts, means = [], []
    for batch in batches:
        with Operations() as seen:
            means.append(crossfit_of(learner, batch, "outcome", 2).mean[0])
        counts.append(seen.counts.total())
    assert counts[1] < 1.1 * counts[0]
    torch.testing.assert_close(means[0], means[1], atol=1e-4, rtol=0)
    assert torch.equal(means[0], crossfit_of(learner, batches[0], "outcome", 2).mean[0])


def test_the_memory_estimate_is_above_the_measured_peak_and_near_it():
    learner = learners.MLP(max_steps=2)
    batch = batch_of(designs.sim2(2000, np.random.default_rng(0), q=30))
    with PeakMemory() as memory:
        crossfit_of(learner, batch, "outcome", 5)
    assert memory.peak < learner._bytes(2000, 30, 5, "gaussian", True) < 3 * memory.peak


def test_on_a_gpu_training_does_not_make_the_host_wait():
    study = prepare(*confounded(80))

    def run(steps):
        with MockGpu() as gpu:
            batch = stack([study], [Stream(0)], GPU)
            crossfit_of(learners.Dragonnet(members=2, max_steps=steps), batch, "outcome", 2)
        return gpu.waits.total()

    assert run(21) == run(1)


def line(features):
    return nn.Linear(features, 1)


def test_a_network_that_was_still_improving_or_diverged_is_named(data):
    chosen = {
        "hasty": learners.TorchModule(line, max_steps=40, weight_decay=0, pooled=True),
        "done": learners.TorchModule(line, 2, 0.1, 0, max_steps=120, pooled=True),
        "wild": learners.TorchModule(line, learning_rate=1e3, optimizer=torch.optim.SGD),
    }
    chosen["wild"].set_params(max_steps=20, pooled=True)
    with pytest.warns(BRSWarning):
        notes = light(outcome_learners=chosen, folds=2).fit(*data).warnings_
    assert len(notes) == 2
    assert "wild was dropped" in notes[0] and "diverged" in notes[0]
    assert "outcome learner hasty was still improving" in notes[1]


def test_a_loss_that_runs_away_is_reported_although_the_falling_rate_brings_it_back(data):
    learner = learners.TorchModule(line, 2, 80.0, 0, max_steps=200, pooled=True)
    crossfit = crossfit_of(learner, batch_of(data), "outcome", 2)
    assert crossfit.losses().max() < 1 and "diverged" in crossfit.training_notes(0)[0]


class BreaksLate(nn.Linear):
    def __init__(self, features):
        super().__init__(features, 1)
        self.register_buffer("steps", torch.zeros(()))

    def forward(self, x):
        self.steps += self.training
        return super().forward(x) / (self.steps < 70)


def test_a_network_that_diverges_late_keeps_its_earlier_weights_and_patience_stops_it(data):
    learner = learners.TorchModule(BreaksLate, 2, 0.1, 0, max_steps=200, patience=2, pooled=True)
    crossfit = crossfit_of(learner, batch_of(data), "outcome", 2)
    assert "diverged in 4 of its 4 networks" in crossfit.training_notes(0)[0]
    assert crossfit.losses().max() < 0.2
    assert crossfit.fitted["it"].curves[0].table(0, 1.0).step.max() <= 100


def test_curves_are_in_the_outcomes_units_and_are_saved_and_plotted(data, fitted, tmp_path):
    X, y, z = data
    network = learners.MLP(members=2, weight_decay=0.3, max_steps=100)
    fit = light(outcome_learners=[network], folds=2).fit(X, 100 * y, z)
    curves = fit.training_curves()
    assert len(curves) == 4 * 6 and curves.weight_decay.to_numpy() == pytest.approx(0.3)
    by_step = curves.groupby("step").validation.mean()
    assert by_step[0] == pytest.approx((100 * y).var(), rel=0.4)
    assert by_step[100] == pytest.approx(fit.learner_table().loss["control"].item(), rel=0.4)
    fit.save(tmp_path / "fit.brs")
    assert load(tmp_path / "fit.brs").training_curves().equals(curves)
    assert fit.plot("training").axes[0].get_title() == "outcome: MLP"
    with pytest.raises(ValueError, match="none of its learners is a network"):
        fitted.training_curves()


@pytest.mark.thorough
def test_the_neural_preset_is_the_default_with_networks(monkeypatch):
    neural, default = (make_recipe({"preset": name}, 500, 4) for name in ("neural", "default"))
    roles = {"outcome_learners": {}, "propensity_learners": {}, "preset": ""}
    assert replace(neural, **roles) == replace(default, **roles)
    monkeypatch.setattr(mlp, "STEPS", 100)
    method = BRSDR("neural", folds=2, chains=1)
    runs = simulate(lambda n, rng: (*confounded(n, rng), 1.0), 300, 2, [method])
    assert runs.estimates.estimate.to_numpy() == pytest.approx(1, abs=0.35)


def test_a_study_stored_with_the_former_defaults_can_be_resumed():
    former = {"learning_rate": 0.01, "weight_decay": 0.05, "batch_size": 64, "max_steps": 2000}
    stored = dict(describe(learners.MLP(**former, patience=6)))
    assert not list(differences(stored, describe(learners.MLP())))
    assert list(differences(stored, describe(learners.MLP(max_steps=9))))
    assert list(differences(stored | {"max_steps": 9}, describe(learners.MLP())))
