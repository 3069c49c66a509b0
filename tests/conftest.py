import pytest
import torch
from hypothesis import settings

from tests.helpers import confounded, light

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data():
    return confounded(400)


@pytest.fixture(scope="session")
def fitted(data):
    return light(chains=4).fit(*data)
