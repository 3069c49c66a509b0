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

ROWS = 300
OPTIONS = {"default": {}, "linear": {"outcome_learners": [GLM("ridge"), GQM("ridge")]}}


def thin_overlap(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 3))
    wave = np.cos(2 * x[:, 0])
    z = rng.logistic(size=ROWS) < wave + 2 * x[:, 1]
    return x, wave + np.sign(x[:, 2]) + x[:, 1] + z + 0.7 * rng.normal(size=ROWS), z


class Case:
    def __init__(self, name, seed):
        guess = mock.patch.object(shared_bias.Guess, "of", wraps=shared_bias.Guess.of)
        spy = mock.patch.object(drawing, "error_directions", wraps=drawing.error_directions)
        with guess as guessed, spy as corrected:
            self.fit = BRSDR(seed=seed, fields=False, **OPTIONS[name]).fit(*thin_overlap(seed))
        self.of_the_guess, self.arguments = guessed.call_args.args, corrected.call_args.args
        self.given = self._given()
        self.expected = reference.average_effect(self.given, np.random.default_rng(0))

    def _by_fold(self, batch, learners):
        """Each fold's learners are asked anew, at all the rows."""
        record = self.fit._record
        names = "control", "treated"
        weights = self.of_the_guess[3][0].numpy()
        # The record repeats some of the sampler's states once more than others.
        recorded = [record.parameters[name]["weight"].mean((0, 1))[1:] for name in names]
        np.testing.assert_allclose(weights, recorded, atol=0.01)
        blends = []
        for share in torch.eye(5).double().view(5, 1, 5, 1).expand(-1, -1, -1, ROWS):
            means = [fit.predict(batch.x, share)[0] for fit in learners.fitted.values()]
            means = learners.restrained(torch.stack(means, -1))[0].numpy()
            blends.append(np.sum(means * weights[:, None], -1)[record.z, np.arange(ROWS)])
        return np.array(blends)

    def _given(self):
        batch, (learners, _, variance, *_) = self.arguments[0], self.of_the_guess
        record = self.fit._record
        mu, pi = (part[0].double().numpy().swapaxes(0, 1) for part in record.snapshots[:2])
        return reference.Given(
            y=record.y,
            z=record.z,
            clip=record.clip,
            mu=record.means.outcome[0, :, 0].numpy(),
            pi=record.propensity,
            draws=list(zip(mu, pi)),
            v=variance[0].numpy(),
            learners=learners.restrained(learners.mean)[0].permute(2, 0, 1).numpy(),
            by_fold=self._by_fold(batch, learners),
        )

    def check(self, directions):
        np.testing.assert_allclose(directions[:, 0], self.expected.error, atol=1e-4)
        np.testing.assert_allclose(directions[:, 1], self.expected.prior_error, atol=1e-4)
        np.testing.assert_allclose(directions[:, 2:4].sum(1), self.expected.unchecked, atol=1e-5)
        moves = [np.diff(reference.imbalance(self.given, directions[:, k])) for k in (4, 5)]
        expected = np.sqrt(self.expected.random_variance) * [1, -1]
        np.testing.assert_allclose(np.ravel(moves), expected, rtol=1e-3)

    def corrected_anew(self):
        guess = shared_bias.Guess.of(*self.of_the_guess)
        arguments = *self.arguments[:3], guess, *self.arguments[4:]
        return shared_bias.error_directions(*arguments)[0].numpy()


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


@pytest.mark.parametrize("factor", [0, -1, 1.2])
@pytest.mark.parametrize(
    "constant", ["MSE_INFLATION", "BIAS_PRIOR_SD", "SCATTER_INFLATION", "EXTRAPOLATION_SDS"]
)
def test_a_wrong_constant_is_noticed(cases, monkeypatch, constant, factor):
    case = cases["default"]
    case.check(case.corrected_anew())
    monkeypatch.setattr(shared_bias, constant, factor * getattr(shared_bias, constant))
    with pytest.raises(AssertionError):
        case.check(case.corrected_anew())


@pytest.mark.parametrize("factor", [0, -1, 1.2])
@pytest.mark.parametrize("name", ["_steps", "_jackknife_variance", "_scatter"])
def test_a_wrong_term_is_noticed(cases, monkeypatch, name, factor):
    case = cases["default"]
    case.check(case.corrected_anew())
    term = getattr(shared_bias, name)
    monkeypatch.setattr(shared_bias, name, lambda *given: factor * term(*given))
    with pytest.raises(AssertionError):
        case.check(case.corrected_anew())


def test_the_draws_get_the_mean_error_once_and_each_other_as_a_standard_normal():
    imbalance = torch.tensor([[3.0, -1.0], [2.0, 0.0], [0.0, 0.5]])
    draws = correction.added(torch.zeros(4000, 2), imbalance).numpy()
    np.testing.assert_allclose(draws.mean(0), [3, -1], atol=1e-5)
    np.testing.assert_allclose(draws.std(0), [2, 0.5], rtol=1e-3)
    assert abs(np.corrcoef(draws.T)[0, 1]) < 4 / np.sqrt(4000)
