import dask
import pytest


@pytest.fixture
def two_threads():
    with dask.config.set(scheduler="threads", num_workers=2):
        yield
