"""What other machines do otherwise, imitated on this one."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from tests.fitting.test_device import short
from tests.helpers import confounded
from tests.learners.neural.test_modules import reader, sequences, trial
from torch_brs import BRSDR
from torch_brs._support import tensors
from torch_brs._support.streams import Stream
from torch_brs.full_check.mock_gpu import MockGpu, on_gpu
from torch_brs.nngp.neighbors import blocked_search


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


class DeterministicGpu(MockGpu):
    """Refuses what torch documents as having no deterministic algorithm on CUDA."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if args and torch.is_tensor(args[0]) and on_gpu(args[0]):
            name = function.__name__
            assert name not in ("median", "nanmedian", "histc", "put_", "kthvalue")
            assert not (name == "cumsum" and args[0].is_floating_point())
            assert name != "index_add_" or len(args[2].unique()) == len(args[2])
        return super().__torch_function__(function, types, args, kwargs)


@pytest.mark.thorough
def test_a_fit_under_deterministic_algorithms(deterministic):
    X, y, z = confounded(120)
    with DeterministicGpu():
        assert not any("dropped" in note for note in short(1).fit(X, y, z).warnings_)
    on_cpu = BRSDR(seed=0, draws=50).fit(X, y, z).effect()  # on which new memory now holds NaN
    assert abs(on_cpu.mean - 1) < 3 * on_cpu.sd < 1


def test_the_stand_ins_give_what_torch_does(deterministic):
    values = torch.tensor(np.random.default_rng(0).normal(size=(3, 8, 5)))
    with_missing = values.masked_fill(values > 0.5, torch.nan)
    torch.testing.assert_close(tensors.median(with_missing), with_missing.nanmedian(1, True).values)
    index = torch.tensor([1, 0, 1])
    with MockGpu():
        there = values.to("cuda")
        sums = tensors.running_sum(there).cpu()
        totals = tensors.add_at_(0 * there, index.to("cuda"), there).cpu()
    torch.testing.assert_close(sums, values.cumsum(-1))
    torch.testing.assert_close(totals, (0 * values).index_add_(0, index, values))


def rounded(values, noise=0):
    """To TF32's ten bits."""
    return (values * (1 + noise)).half().float() if values.dtype == torch.float32 else values


def test_tf32_leaves_the_neighbours_as_they_are(monkeypatch):
    points = torch.tensor(np.random.default_rng(0).normal(size=(1, 300, 12))) * 0.01
    points[:, 1:] += 5
    limit = torch.full((1, 300), 300)
    expected = torch.cdist(points, points).topk(5, largest=False).indices
    product = torch.baddbmm
    monkeypatch.setattr(
        torch, "baddbmm", lambda a, b, c, **k: product(a, rounded(b), rounded(c), **k)
    )
    monkeypatch.setattr(torch, "get_float32_matmul_precision", lambda: "high")
    assert torch.equal(blocked_search(points, points, limit, 5), expected)


class RoundsByRows(nn.Conv1d):
    def forward(self, steps):
        return rounded(super().forward(steps), 5e-4 * (len(steps) % 3))


def test_tf32_does_not_hide_a_frozen_trunk():
    trunk = RoundsByRows(5, 4, 2).requires_grad_(False)
    network = nn.Sequential(trunk, nn.Flatten(), nn.Linear(4, 1))
    assert trial(reader(network), sequences(0)).template.trunk_names == ["module.0"]


class AsOnCudnn(nn.GRU):
    def forward(self, steps):
        states = super().forward(steps)[1][-1]
        if states.requires_grad and not self.training:
            states.register_hook(lambda _: pytest.fail("backward in eval mode"))
        return states


def test_a_frozen_recurrent_layer_passes_gradients_back_and_drops_nothing_out():
    frozen = AsOnCudnn(3, 4, 2, batch_first=True, dropout=0.5).requires_grad_(False)
    network = nn.Sequential(nn.Linear(2, 3), frozen, nn.Linear(4, 1))
    training = trial(reader(network), sequences(0))
    training.template.train()(training._trial()).sum().backward()
    assert not training.is_random and frozen.dropout == 0.5


class NarrowGenerator(np.random.Generator):
    def permutation(self, items):
        order = super().permutation(items)
        return order.astype(np.int32) if np.ndim(items) == 0 else order


def test_permutations_of_32_bits_as_on_windows(monkeypatch):
    usual = Stream.generator
    monkeypatch.setattr(
        Stream, "generator", lambda self: NarrowGenerator(usual(self).bit_generator)
    )
    fit = BRSDR(seed=0, draws=20).fit(*confounded(150))
    assert list(fit.learner_table().loc["treated"].index) == ["GaussianProcess", "Boosting", "GLM"]


def test_arviz_is_optional_and_may_be_of_either_series(fitted, monkeypatch):
    def from_dict(data, *, coords, dims):
        return data

    monkeypatch.setitem(
        sys.modules, "arviz", SimpleNamespace(__version__="1.3.0", from_dict=from_dict)
    )
    assert fitted.to_arviz()["posterior"]["ate"].shape == (4, 250)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ValueError, match="its 'arviz' extra"):
        fitted.to_arviz()
