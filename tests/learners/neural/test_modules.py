"""Networks as people write them."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import CPU, batch_of, confounded, crossfit_of, process_state
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.learners import TorchModule
from torch_brs.learners.folds import held_out
from torch_brs.learners.neural import module_training
from torch_brs.learners.roles import make_task

ROWS = 200


def sequences(*seeds):
    """Five steps of two channels, whose first channel's level is the outcome."""
    studies = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        level = rng.standard_normal(ROWS)
        inputs = 0.2 * rng.standard_normal((ROWS, 5, 2)) + level[:, None, None] * [1, 0]
        studies.append(prepare(None, level, rng.integers(2, size=ROWS), inputs=inputs))
    return stack(studies, [Stream(seed) for seed in seeds], CPU)


def reader(module, **options):
    settings = {"reads": "inputs", "pooled": True, "max_steps": 40, "learning_rate": 0.04}
    return TorchModule(module, **settings | options)


def trial(learner, batch):
    task = make_task(batch, "outcome", ~held_out(batch, 2), True, "it")
    return module_training.ModuleTraining(learner, task, learner._schedule(ROWS))


def convolution(dropout=0.1):
    layers = nn.Conv1d(5, 6, 2), nn.BatchNorm1d(6), nn.ReLU(), nn.Flatten(), nn.Dropout(dropout)
    return nn.Sequential(*layers, nn.LazyLinear(1))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 6, batch_first=True)
        self.head = nn.Linear(6, 1)

    def forward(self, steps):
        return self.head(self.lstm(steps)[0][:, -1]).squeeze()


def attention():
    layer = nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)
    return nn.Sequential(nn.Linear(2, 8), layer, nn.Flatten(), nn.Linear(40, 1))


def normalised():
    """It keeps a computed weight, which torch refuses to copy."""
    return nn.Sequential(nn.Flatten(), nn.utils.weight_norm(nn.Linear(10, 1)))


def scripted():
    return torch.jit.script(nn.Sequential(nn.Flatten(), nn.Linear(10, 1)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    ("make", "stacks"),
    [
        (convolution, True),
        (Recurrent, False),
        (attention, None),
        (normalised, None),
        (scripted, None),
    ],
)
def test_each_kind_of_layer_learns_and_the_users_module_is_left_alone(make, stacks):
    torch.manual_seed(0)
    module, batch = make(), sequences(0)
    module(torch.zeros(3, 5, 2))
    weights, state = copy.deepcopy(module.state_dict()), process_state()
    assert crossfit_of(reader(module), batch, "outcome", 2).losses().max() < 0.15
    assert stacks in (None, trial(reader(module), batch).at_once > 1)
    assert process_state() == state
    assert all(torch.equal(each, weights[name]) for name, each in module.state_dict().items())
    assert module.training and all(each.grad is None for each in module.parameters())


def test_a_stack_trains_as_its_copies_would_one_at_a_time(monkeypatch):
    def steady():
        layers = nn.Conv1d(5, 6, 2, bias=False), nn.BatchNorm1d(6), nn.Tanh(), nn.Flatten()
        return nn.Sequential(*layers, nn.LazyLinear(1))

    learner, batch = reader(steady, weight_decay=[0.1, 3.0], max_steps=20), sequences(0, 1)
    assert trial(learner, batch).at_once >= 16
    stacked = crossfit_of(learner, batch, "outcome", 2)
    monkeypatch.setattr(module_training, "CPU_STACK_BYTES", 1)
    in_turn = crossfit_of(learner, batch, "outcome", 2)
    torch.testing.assert_close(stacked.mean, in_turn.mean, atol=1e-3, rtol=0)
    assert stacked.var.median() > 1e-4  # the members began differently


class RunningMean(nn.Linear):
    def __init__(self):
        super().__init__(10, 1)
        self.register_buffer("mean", torch.zeros(10))

    def forward(self, steps):
        if self.training:
            self.mean = 0.9 * self.mean + 0.1 * steps.flatten(1).mean(0)
        return super().forward(steps.flatten(1) - self.mean)


def test_a_buffer_that_is_replaced_at_each_step_is_kept():
    fit = crossfit_of(reader(RunningMean, max_steps=5), sequences(0), "outcome", 2).fitted["it"]
    assert fit.predictors[0].members[0][0][0].module.mean.abs().min() > 0


def test_with_dropout_one_seed_gives_one_result_in_any_batch():
    learner = reader(convolution, max_steps=10)
    alone = crossfit_of(learner, sequences(1), "outcome", 2).mean[0]
    torch.manual_seed(99)
    assert torch.equal(alone, crossfit_of(learner, sequences(0, 1), "outcome", 2).mean[1])


class Trunk(nn.Sequential):
    rows_seen = 0

    def __init__(self):
        super().__init__(nn.Flatten(), nn.Linear(10, 6), nn.BatchNorm1d(6), nn.Dropout(0.5))

    def forward(self, steps):
        Trunk.rows_seen += len(steps)
        return super().forward(steps)


class OnTrunk(nn.Module):
    def __init__(self, how):
        super().__init__()
        self.how = how
        self.trunk = Trunk().requires_grad_(how == "no_grad")
        self.gain = nn.Parameter(torch.ones(()))
        self.head = nn.Linear(6, 1)

    def forward(self, steps):
        if self.how == "augmented" and self.training:
            steps = steps + 0.1 * torch.randn_like(steps)
        steps = steps * (self.gain if self.how == "after a weight" else 2)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.how != "no_grad"):
            encoded = self.trunk(steps)
        return self.head(encoded.mul_(1.5))


@pytest.mark.parametrize("how", ["frozen", "no_grad", "first", "augmented", "after a weight"])
def test_a_frozen_trunk_is_run_once_for_all_roles_if_only_the_inputs_reach_it(how, monkeypatch):
    torch.manual_seed(0)
    first = nn.Sequential(Trunk().requires_grad_(False), nn.Tanh(), nn.Linear(6, 1))
    learner, batch = reader(first if how == "first" else OnTrunk(how), max_steps=20), sequences(0)
    Trunk.rows_seen = 0
    once = [crossfit_of(learner, batch, role, 2) for role in ("outcome", "propensity")][0]
    if how in ("augmented", "after a weight"):
        assert not trial(learner, batch).template.trunk_names
        return
    assert Trunk.rows_seen < 2 * ROWS  # with the few on which it is tried
    at_new_rows = pickle.loads(pickle.dumps(once)).predict(sequences(1).x)
    monkeypatch.setattr(module_training.trunks, "MOST_BYTES", 0)
    always = crossfit_of(learner, sequences(0), "outcome", 2)
    torch.testing.assert_close(once.mean, always.mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(at_new_rows, always.predict(sequences(1).x), atol=1e-4, rtol=0)


def test_a_wrong_output_gets_both_shapes(data):
    with pytest.raises(
        ValueError, match=r"shape \(7,\) or \(7, 1\), but it returned shape \(7, 3\)"
    ):
        crossfit_of(TorchModule(lambda features: nn.Linear(features, 3)), batch_of(data), "outcome")
    with pytest.raises(ValueError, match=r"\(7, 2\) with a column for each arm.*shape \(7, 5, 1\)"):
        crossfit_of(reader(nn.Linear(2, 1)), sequences(0), "outcome")


def test_a_layer_that_takes_the_rows_for_a_sequence_is_refused():
    torch.manual_seed(0)
    recurrent, attending = Recurrent(), attention()
    recurrent.lstm.batch_first = False
    attending[1].self_attn.batch_first = False
    for module in (recurrent, attending):
        with pytest.raises(ValueError, match="depends on the other rows.*batch_first=True"):
            crossfit_of(reader(module), sequences(0), "outcome")


def test_a_module_that_reads_only_inputs_may_have_a_column_for_each_arm():
    X, y, z = confounded(400)
    batch = stack([prepare(None, y, z, inputs=X[["a", "b"]].to_numpy())], [Stream(0)], CPU)
    learner = reader(nn.Linear(2, 2), max_steps=100, weight_decay=0)
    effect = (
        crossfit_of(learner, batch, "outcome", 2).mean[0, :, :, 0].diff(dim=0)[0] * batch.scale[0]
    )
    assert np.polyfit(X.b, effect, 1) == pytest.approx([1, 1], abs=0.3)
    logit = crossfit_of(learner, batch, "propensity", 2).mean.flatten()
    assert np.polyfit(X.a, logit, 1)[0] == pytest.approx(0.7, abs=0.35)


@pytest.mark.parametrize(
    "loss", [nn.L1Loss(), nn.functional.l1_loss, lambda guess, y: (guess - y).abs().mean()]
)
def test_the_users_loss_is_minimised_with_the_rows_weights(loss):
    """The absolute error is least at the weighted median, not at the mean or the plain median."""
    y = np.resize([0.0, 1.0, 2.0, 4.0, 20.0], 400)
    weight = np.resize([1, 1, 1, 6, 1], 400)
    study = prepare(np.ones(400), y, np.arange(400) // 200, sample_weight=weight)
    batch = stack([study], [Stream(0)], CPU)
    learner = TorchModule(lambda: nn.Linear(1, 1), 2, 0.05, 0, max_steps=80, loss=loss)
    mean = batch.centre + batch.scale * crossfit_of(learner, batch, "response").mean
    assert mean.mean() == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("optimizer", [None, torch.optim.SGD])
def test_the_arms_shift_is_learned_at_a_rate_for_fine_tuning(optimizer):
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=400)
    level = rng.standard_normal((400, 1))
    batch = stack([prepare(None, level[:, 0] + 0.4 * z, z, inputs=level)], [Stream(0)], CPU)
    module = nn.Linear(1, 1)
    module.weight.data[:], module.bias.data[:] = 1 / batch.scale, -batch.centre / batch.scale
    learner = reader(module, learning_rate=1e-5, max_steps=140, optimizer=optimizer)
    shift = crossfit_of(learner, batch, "outcome").mean.diff(dim=1).mean() * batch.scale
    assert shift.item() == pytest.approx(0.4, abs=0.03)


def test_the_users_optimizer_takes_the_steps_and_mixed_precision_is_used():
    made, types = [], set()

    def optimizer(parameters):
        made.append(torch.optim.Adam(parameters, 0.05))
        return made[-1]

    module = nn.Sequential(nn.Flatten(), nn.Linear(10, 1, bias=False))
    module[1].register_forward_hook(
        lambda layer, _, output: types.add((layer.training, output.dtype))
    )
    for options in ({"optimizer": optimizer}, {}):
        learner = reader(module, mixed_precision=True, **options)
        assert crossfit_of(learner, sequences(0), "outcome", 2).losses().max() < 0.1
    assert len(made) == 4 and all(state["step"] == 40 for state in made[0].state.values())
    assert (True, torch.bfloat16) in types and (True, torch.float32) not in types
