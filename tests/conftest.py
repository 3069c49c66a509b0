import gc

import pytest
import torch
from hypothesis import settings

from tests.helpers import confounded, light

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
gc.set_threshold(100_000)  # compilers make many small objects, and collecting them is slow


def pytest_ignore_collect(collection_path, config):
    """A file that is thorough as a whole is not even imported for nothing, which takes seconds."""
    if "not thorough" in config.option.markexpr and collection_path.match("test_*.py"):
        return "\npytestmark = pytest.mark.thorough\n" in collection_path.read_text("utf-8") or None


@pytest.fixture(scope="session", autouse=True)
def share_the_compiling(worker_id):
    """Two workers each compile one of the two kernels that nearly all tests need."""
    if worker_id in ("gw0", "gw1"):
        light(chains=1 if worker_id == "gw0" else 4, warmup=0, draws=1).fit(*confounded(60))


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data():
    return confounded(400)


@pytest.fixture(scope="session")
def fitted(data):
    return light(chains=4).fit(*data)


@pytest.fixture(scope="session")
def one_chain(data):
    """What tests of other options compare their fits with."""
    return light().fit(*data)


@pytest.fixture
def nothing_found(monkeypatch):
    """The search runs, and no replicate gets a field, whose cost falls once on its whole batch."""
    for name in ("FOUND_Z", "SUSPECTED_Z"):
        monkeypatch.setattr(f"torch_brs.fitting.finding_fields.{name}", float("inf"))
