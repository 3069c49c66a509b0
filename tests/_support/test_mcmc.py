import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from torch_brs._support.mcmc import effective_size, rhat


@pytest.mark.parametrize("correlation", [-0.4, 0.0, 0.9, 0.995])
@pytest.mark.parametrize("shape", [(4, 300), (2, 51)])
def test_against_arviz(correlation, shape):
    draws = np.exp(lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape)))
    assert rhat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-6)
    assert effective_size(draws) == pytest.approx(arviz.ess(draws), rel=1e-6)
