import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "cluster" in getattr(item, "fixturenames", ()):
            item.add_marker("ray")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["filter", "que"])
def solver(request):
    return request.param


@pytest.fixture(scope="module")
def cluster():
    from fedrobust.distributed.session import ray_session

    with ray_session(cpus=2):
        yield


@pytest.fixture
def in_process_ray(monkeypatch):
    import in_process_ray

    in_process_ray.install(monkeypatch)
