"""Effects for these very rows."""

from pathlib import Path

import numpy as np
import pytest

from tests.helpers import confounded, light, z_score
from torch_brs import load
from torch_brs.learners import KnownPropensity


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"debias": False}], ids=["thinned", "every draw"])
def test_the_sd_is_that_of_the_weighted_residuals_alone(options):
    """In a trial with a precise outcome model, that is a closed form."""
    X, y, _ = confounded(2000)
    rng = np.random.default_rng(1)
    z = rng.random(2000) < 0.3
    y = X.a + z * 3 * X.b + rng.normal(size=2000)
    weight = rng.uniform(1, 3, 2000)
    fit = light(propensity_learners=[KnownPropensity(0.3)], draws=1500, **options)
    fit.fit(X, y, z, sample_weight=weight)
    mu0, mu1, _ = fit.nuisances().to_numpy().T
    residual = y - np.where(z, mu1, mu0)
    tolerance = 4 * (2 * 1500) ** -0.5
    for estimand, share, inverse in (("ate", 1, 1), ("att", z, 0.3)):
        terms = weight * residual * inverse * np.where(z, 1 / 0.3, -1 / 0.7)
        expected = np.linalg.norm(terms) / np.sum(weight * share)
        sample = fit.effect(estimand, target="sample")
        population = fit.effect(estimand)
        assert abs(sample.sd / expected - 1) < tolerance and population.sd > 1.5 * sample.sd
        assert abs(sample.mean - population.mean) < 4 * population.mcse
        one_group = fit.group_effects(np.zeros(2000), estimand, target="sample").iloc[0]
        assert abs(one_group.sd / expected - 1) < 4 * 2000**-0.5


@pytest.mark.thorough
def test_errors_from_the_rows_own_effect_have_the_size_that_the_sd_says():
    standardised = []
    for seed in range(30):
        X, y, z = confounded(400, seed)
        effect = light(warmup=20, draws=200, seed=seed).fit(X, y, z).effect("att", target="sample")
        standardised.append((effect.mean - 1 - X.b[z == 1].mean()) / effect.sd)
    assert abs(z_score(standardised)) < 3 and abs(z_score(np.square(standardised) - 1)) < 3


def test_every_output_says_whose_effect_it_gives(fitted, tmp_path):
    table = fitted.summary(target="sample")
    assert table.sd["att"] == fitted.effect("att", target="sample").sd < fitted.effect("att").sd
    assert "in these very rows" in fitted.to_text(target="sample")
    fitted.save(tmp_path / "fit.brs")
    assert load(tmp_path / "fit.brs").summary(target="sample").equals(table)
    with pytest.raises(ValueError, match="target must be one of 'population', 'sample'"):
        fitted.effect(target="rows")


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_without_those_draws_says_so(version):
    result = load(Path(__file__).parents[1] / "report" / f"version{version}.brs")
    with pytest.raises(ValueError, match="saved before target='sample' existed.*Fit again"):
        result.summary(target="sample")
