import numpy as np
import pytest
import torch

from torch_brs import Prior, synthesize

SHORT = {"chains": 4, "warmup": 20, "draws": 30, "seed": 0}


def inputs(*lead, n=60):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(*lead, n, 2))
    mean = x[..., :1] + rng.normal(size=(*lead, n, 2))
    return {
        "X": x,
        "y": x[..., 0] + rng.normal(size=(*lead, n)),
        "mean": mean,
        "var": 0.1 + 0 * mean,
    }


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_data_set_does_not_feel_its_batch(backend):
    given, options = (
        inputs(3),
        {"chains": 1, "warmup": 3, "draws": 5, "seed": 0, "backend": backend},
    )
    mask = np.arange(60) < np.array([[30], [60], [45]])
    given["y"][~mask] = np.nan
    together = synthesize(**given, mask=mask, **options)
    alone = synthesize(**{k: v[0] for k, v in given.items()}, mask=mask[0], **options)
    torch.testing.assert_close(together.fitted_mean[0], alone.fitted_mean, atol=1e-4, rtol=0)


def test_leading_dimensions_and_a_small_memory_budget():
    whole = synthesize(**inputs(2, 3), **SHORT)
    assert whole.fitted_sd.shape == (2, 3, 60) and whole.range.shape == (2, 3, 4, 30, 3)
    in_pieces = synthesize(**inputs(2, 3), **SHORT, memory_gb=0.003)
    torch.testing.assert_close(whole.fitted_mean, in_pieces.fitted_mean)


def test_weights_follow_the_learner_that_is_right_locally():
    rng = np.random.default_rng(0)
    x, truth, wrong = rng.normal(size=(3, 500))
    mean = np.column_stack([np.where(x < 0, truth, wrong), np.where(x < 0, wrong, truth)])
    post = synthesize(x[:, None], truth + 0.3 * rng.normal(size=500), mean, 0 * mean, seed=0)
    assert np.std(post.fitted_mean.numpy() - truth) < 0.35 * np.std(mean.mean(1) - truth)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.zeros(59)}, "shapes must be"),
        ({"y": np.full(60, np.inf)}, "60 missing or infinite"),
        ({"var": -np.ones((60, 2))}, "negative"),
        ({"family": "bernoulli"}, "0 or 1"),
        ({"family": "gausian"}, "Did you mean 'gaussian'"),
        ({"mask": np.arange(60) < 1}, "at least 2"),
        ({"device": "cuda:99"}, "absent or unusable"),
        ({"backend": "triton"}, "needs a GPU"),
        ({"standardize": False, "y": np.arange(60) * 1e-6}, "spread of at least"),
        ({"chains": 0}, "chains must be"),
        ({"kernel": "cubic"}, "kernel"),
        ({"seed": -1}, "seed must be"),
        ({"memory_gb": 1e-6}, "needs about .* GB"),
        ({"prior": Prior(weight_mean=(0, 1))}, "needs 3 finite numbers"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        synthesize(**inputs() | SHORT | change)


@pytest.mark.parametrize(
    "options", [{"field_variance": (1, 0)}, {"ranges": (2, 1)}, {"weight_variance": -1}]
)
def test_bad_priors(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Prior(**options)
