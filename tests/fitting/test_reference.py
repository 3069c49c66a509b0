"""The default's effect is what the method page says, term by term."""

from unittest import mock

import numpy as np
import pytest
import torch

from tests.fitting import reference
from torch_brs import BRSDR
from torch_brs.effects import correction
from torch_brs.fitting import drawing, shared_bias
from torch_brs.learners import GLM, GQM
from torch_brs.learners.gp import smoothing

ROWS = 300
#: The second has no Gaussian process among its learners, and a clip that is below 10/n.
OPTIONS = {
    "default": {},
    "linear": {"outcome_learners": [GLM("ridge"), GQM("ridge")], "clip": 0.01},
}


def thin_overlap(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 3))
    wave = np.cos(2 * x[:, 0])
    z = rng.logistic(size=ROWS) < wave + 2 * x[:, 1]
    return x, wave + x[:, 1] + z + 0.7 * rng.normal(size=ROWS), z


class Case:
    def __init__(self, name, seed):
        spied = ("error_directions", "within_the_residuals", "correction")
        spies = {each: mock.Mock(wraps=getattr(drawing, each)) for each in spied}
        with mock.patch.multiple(drawing, **spies):
            self.fit = BRSDR(seed=seed, **OPTIONS[name]).fit(*thin_overlap(seed))
        self.arguments = spies["error_directions"].call_args.args
        self.shift_and_draws = spies["correction"].damped.call_args.args[1:]
        variance = spies["within_the_residuals"].call_args.args[0]
        self.given = self._given(variance[0].numpy(), name == "default")
        self.expected = reference.average_effect(self.given, np.random.default_rng(0))

    def _given(self, variance, kernel_is_a_learner):
        batch, learners, _, _, kernel, *_ = self.arguments
        record = self.fit._record
        own = batch.x.with_treatment(batch.z).values
        in_arm = [batch.x.with_treatment(0 * batch.z + arm).values for arm in (0, 1)]
        matrices = [kernel.between(kernel.embed(each), kernel.embed(own))[0] for each in in_arm]
        mu, pi = (part[0].double().numpy().swapaxes(0, 1) for part in record.snapshots[:2])
        return reference.Given(
            y=record.y,
            z=record.z,
            clip=record.clip,
            mu=record.means.outcome[0, :, 0].numpy(),
            pi=record.propensity,
            draws=list(zip(mu, pi)),
            v=variance,
            learners=learners.restrained(learners.mean)[0].permute(2, 0, 1).numpy(),
            kernel=torch.stack(matrices).numpy(),
            noise=kernel.noise(own)[0].numpy(),
            kernel_is_a_learner=kernel_is_a_learner,
        )

    def check(self, directions):
        expected = self.expected
        damping = np.sum(directions[:, 0] * expected.error) / np.sum(expected.error**2)
        # The damping is of the uncorrected SD, which has the Monte Carlo error of 1,200 draws.
        error = 2 * expected.damping * (1 - expected.damping) / np.sqrt(2 * 1200)
        assert abs(damping - expected.damping) < 4 * error
        np.testing.assert_allclose(directions[:, 0], damping * expected.error, atol=1e-5)
        np.testing.assert_allclose(directions[:, 1], expected.prior_error, atol=1e-5)
        np.testing.assert_allclose(directions[:, 2:4].sum(1), expected.unchecked, atol=1e-5)
        random_sd = reference.imbalance(self.given, directions[:, 4:].sum(1))
        np.testing.assert_allclose(random_sd, np.sqrt(expected.random_variance), rtol=1e-4)

    def corrected_anew(self):
        directions = shared_bias.error_directions(*self.arguments)
        return correction.damped(directions, *self.shift_and_draws)[0].numpy()


@pytest.fixture(scope="module")
def cases():
    return {name: Case(name, 0) for name in OPTIONS}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_effect_is_that_of_the_method_page(cases, name):
    case = cases[name]
    effect = case.fit.effect()
    scale = case.fit._record.scale
    assert abs(effect.mean - scale * case.expected.mean) < 4 * effect.sd / np.sqrt(1000)
    assert abs(effect.sd / (scale * case.expected.sd) - 1) < 4 / np.sqrt(2 * 1000)
    case.check(case.fit._record.directions)


CONSTANTS = [
    ("default", shared_bias, "UNSEEN"),
    ("default", shared_bias, "SMOOTH_SHARE"),
    ("default", smoothing, "NOISE"),
    ("default", shared_bias, "BIAS_PRIOR_SD"),
    ("linear", shared_bias, "BIAS_PRIOR_SD_IF_NEW"),
    ("default", shared_bias, "SCATTER"),
    ("default", shared_bias, "UNCHECKED"),
    ("linear", shared_bias, "FEWEST_ALIKE"),
]


@pytest.mark.parametrize("factor", [0, -1, 1.2])
@pytest.mark.parametrize(("name", "module", "constant"), CONSTANTS, ids=[c[2] for c in CONSTANTS])
def test_a_wrong_constant_is_noticed(cases, monkeypatch, name, module, constant, factor):
    case = cases[name]
    case.check(case.corrected_anew())
    monkeypatch.setattr(module, constant, factor * getattr(module, constant))
    with pytest.raises(AssertionError):
        case.check(case.corrected_anew())


def test_a_correction_without_damping_is_noticed(cases, monkeypatch):
    monkeypatch.setattr(correction, "SLIGHT", 0)
    with pytest.raises(AssertionError):
        cases["default"].check(cases["default"].corrected_anew())


def test_the_draws_get_the_mean_error_once_and_each_other_as_a_standard_normal():
    imbalance = torch.tensor([[3.0, -1.0], [2.0, 0.0], [0.0, 0.5]])
    draws = correction.added(torch.zeros(4000, 2), imbalance).numpy()
    np.testing.assert_allclose(draws.mean(0), [3, -1], atol=1e-5)
    np.testing.assert_allclose(draws.std(0), [2, 0.5], rtol=1e-3)
    assert abs(np.corrcoef(draws.T)[0, 1]) < 4 / np.sqrt(4000)
