import os
from pathlib import Path

import pytest
from hypothesis import settings

# The suite runs on several processes; spinning OpenMP threads in each would starve the others.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# The same examples on every run, and no deadline, since a kernel compiles on its first call.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real data sets that TCPR_DATA names."""
    if not os.environ.get("TCPR_DATA"):
        pytest.skip("TCPR_DATA is not set")
    return Path(os.environ["TCPR_DATA"])


@pytest.fixture
def register():
    """Register throwaway plugins for one test."""
    import tcpr_plugins as tcpr

    plugins = []

    def add(plugin):
        tcpr.plugin_manager().register(plugin)
        plugins.append(plugin)

    yield add
    for plugin in plugins:
        tcpr.plugin_manager().unregister(plugin)


def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of ids: a compressed file holds the time, and every worker must collect the same ids."""
    return argname if isinstance(val, bytes) else None
