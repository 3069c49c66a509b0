import numpy as np
import pytest
import torch
from numba import njit
from polyagamma import random_polyagamma
from scipy import stats

from brs_kernels.cpu import noise
from torch_brs._support import philox
from torch_brs._support.streams import Stream
from torch_brs.synthesis.noise import standard_gamma
from torch_brs.synthesis.polya_gamma import polya_gamma, tempered_polya_gamma

SIZE = 2**17
#: The p-value below which a goodness-of-fit test fails; 3.9 standard errors of a normal.
LEVEL = 1e-4
KEY = philox.keys([Stream(0)], 1, torch.device("cpu"))


@njit
def fused_noise(state, normal, exponential):
    noise.fill_normal(state, normal)
    noise.fill_exponential(state, exponential)


@njit
def fused_polya_gamma(tilt, exponential, normal, out):
    noise.polya_gamma(tilt, exponential, normal, out)


def numba_noise(seed=0):
    normal, exponential = np.empty(SIZE, np.float32), np.empty(8 * SIZE, np.float32)
    fused_noise(Stream(seed).words(noise.STATE_WORDS), normal, exponential)
    return normal, exponential


def philox_noise():
    uniform = philox.uniforms(KEY, torch.arange(SIZE // 4), 36, 0, 0)
    return philox.to_normal(uniform[..., :4]).flatten().numpy(), -uniform[
        ..., 4:
    ].log().flatten().numpy()


@pytest.mark.parametrize("source", [numba_noise, philox_noise])
def test_normals_and_exponentials(source):
    normal, exponential = source()
    assert stats.kstest(normal, "norm").pvalue > LEVEL
    assert stats.kstest(exponential, "expon").pvalue > LEVEL
    for lag in (1, 16, 32):
        for power in (1, 2):
            assert stats.pearsonr(normal[lag:] ** power, normal[:-lag] ** power).pvalue > LEVEL


@pytest.mark.parametrize("tilt", [0.0, 0.3, 1.0, -3.0, 10.0, 20.0, 40.0])
def test_polya_gamma_matches_the_exact_sampler(tilt):
    exact = random_polyagamma(1, tilt, size=SIZE, method="devroye", random_state=0)
    normal, exponential = numba_noise(seed=int(10 * abs(tilt)))
    tilts, fused = np.full(SIZE, tilt, np.float32), np.empty(SIZE, np.float32)
    fused_polya_gamma(tilts, exponential, normal, fused)
    plain = polya_gamma(*map(torch.from_numpy, (tilts, exponential.reshape(8, -1).T, normal)))
    np.testing.assert_allclose(fused, plain, rtol=2e-4)
    assert stats.ks_2samp(plain, exact).pvalue > LEVEL
    assert stats.ttest_ind(plain.double(), exact).pvalue > LEVEL


@pytest.mark.parametrize("power", [0.05, 0.5, 3.0, 40.0])
@pytest.mark.parametrize("tilt", [0.0, -2.0, 15.0])
def test_tempered_polya_gamma_has_the_exact_mean_and_variance(power, tilt):
    """Its shape is approximate. test_posterior.py checks the posterior that it leads to."""
    normal, exponential = map(torch.from_numpy, numba_noise())
    powers, tilts = torch.full([SIZE], power), torch.full([SIZE], tilt)
    draws = tempered_polya_gamma(powers, tilts, exponential.reshape(8, -1).T, normal).double()
    c = max(abs(tilt), 1e-3)
    mean = power * np.tanh(c / 2) / (2 * c)
    variance = power * (np.sinh(c) - c) / (4 * c**3 * np.cosh(c / 2) ** 2)
    assert stats.ttest_1samp(draws, mean).pvalue > LEVEL
    assert stats.ttest_1samp((draws - mean).square(), variance).pvalue > LEVEL


@pytest.mark.parametrize("shape", [0.6, 3.0, 500.0, 1e8])
def test_gamma(shape):
    uniform = philox.uniforms(KEY, torch.arange(20_000), 13, 0, 0)[0, :, 0]
    shapes = torch.tensor(shape, dtype=torch.float64)
    draws = standard_gamma(shapes, philox.to_normal(uniform[:, :6]), uniform[:, 6:13])
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > LEVEL


def test_philox_gives_its_published_test_vector():
    zero = torch.zeros(1, dtype=torch.int64)
    words = philox.philox(torch.zeros(1, 2, dtype=torch.int64), zero, zero, zero, zero)
    assert words[0].tolist() == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
