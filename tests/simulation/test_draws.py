"""The distributions of a batched design, against SciPy's."""

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import CPU
from torch_brs._support.streams import Stream
from torch_brs.simulation.batched import Random

LAWS = [
    ("exponential", (), stats.expon()),
    ("gamma", (0.2,), stats.gamma(0.2)),
    ("gamma", (7.5,), stats.gamma(7.5)),
    ("beta", (0.5, 3), stats.beta(0.5, 3)),
    ("chi_square", (3,), stats.chi2(3)),
    ("student_t", (2.5,), stats.t(2.5)),
    ("bernoulli", (0.3,), stats.bernoulli(0.3)),
    ("integers", (7,), stats.randint(0, 7)),
    ("integers", (2**31,), stats.randint(0, 2**31)),
    ("categorical", ([0.2, 0, 0.8],), stats.rv_discrete(values=([0, 2], [0.2, 0.8]))),
    ("poisson", (0.05,), stats.poisson(0.05)),
    ("poisson", (4,), stats.poisson(4)),
    ("poisson", (5000,), stats.poisson(5000)),
    ("binomial", (1, 0.4), stats.binom(1, 0.4)),
    ("binomial", (6, 0.8), stats.binom(6, 0.8)),
    ("binomial", (1000, 0.01), stats.binom(1000, 0.01)),
]


def random_of(replicates):
    return Random(Stream(0), replicates, CPU)


@pytest.mark.parametrize(("name", "parameters", "law"), LAWS)
def test_each_follows_its_law_and_is_the_same_in_any_batch(name, parameters, law):
    values = getattr(random_of(range(40)), name)(*parameters, 500)
    alone = getattr(random_of([17]), name)(*parameters, 500)
    torch.testing.assert_close(alone[0], values[17])
    values = values.flatten().numpy()
    # The transform of a count is uniform once it is spread over that count's own probability.
    mass = law.pmf(values) if hasattr(law, "pmf") else 0
    uniforms = law.cdf(values) - mass * np.random.default_rng(0).random(len(values))
    assert stats.kstest(uniforms, "uniform").pvalue > 0.001


def test_a_poisson_is_the_exact_quantile_even_far_out():
    rate = torch.logspace(-3, 4, 3000, dtype=torch.float64).expand(40, -1)
    expected = stats.poisson.ppf(random_of(range(40)).uniform(3000), rate)
    assert (random_of(range(40)).poisson(rate).numpy() == expected).all()


def test_parameters_may_differ_by_replicate_and_by_row_without_moving_later_draws():
    found = []
    for replicates in ([1], [1, 2]):
        random = random_of(replicates)
        trials = torch.tensor([3, 900])[: len(replicates)]
        counts = random.binomial(trials, 1.0, 5)
        assert counts.equal(trials[:, None].expand(-1, 5).double())
        shares = random.uniform(4, 3)
        assert random.categorical(shares / shares.sum(2, True)).shape == (len(replicates), 4)
        found.append(random.permutation(6)[0])
    assert found[0].equal(found[1]) and sorted(found[0].tolist()) == list(range(6))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("gamma", [-1]), ("bernoulli", [1.2]), ("binomial", [2.5, 0.5]), ("categorical", [[1, 1]])],
)
def test_a_parameter_out_of_range_is_refused(name, parameters):
    with pytest.raises(ValueError, match="a distribution that needs"):
        getattr(random_of([0]), name)(*parameters, 3)
